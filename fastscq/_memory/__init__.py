"""What an operator in time is: an order, a sum of them, one that varies, or a kernel. Each weighs the modes."""
