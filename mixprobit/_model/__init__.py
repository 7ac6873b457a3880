"""From a formula and a data frame to rows in the general form."""
