_target_: null # L-BFGS, or Adam on minibatches
