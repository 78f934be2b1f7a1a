"""An interior point method for dispatch LPs, whose work grows only in step with the horizon."""
