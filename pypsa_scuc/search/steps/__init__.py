"""The steps of `auto`. Each file has one way to find a schedule or a bound, as its `STEP`."""
