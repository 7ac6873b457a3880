"""Each study has a function `run(context)` that yields its findings."""
