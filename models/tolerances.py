"""How small a difference is put down to floating point. Each is a share of the numbers that are compared."""

LAST_DIGITS = 1e-14  # what one sum loses
CANCELLATION = 1e-13  # a sum that is so far below its terms is zero
ROUNDING = 1e-12  # what the equations of a period lose
EMPTY_STOCK = 1e-11  # a stock that is no further below zero is zero
NEGLIGIBLE = 1e-9  # what a whole path, or a solver's last step, may lose
