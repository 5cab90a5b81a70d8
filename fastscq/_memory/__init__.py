"""What an operator in time is: an order, a sum of them, or one that varies. Each gives the weights of the modes."""
