"""From rows in the general form to a maximised likelihood."""
