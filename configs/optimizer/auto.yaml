_target_: null # Adam, with a rate of its own for the preconditioned last layers
