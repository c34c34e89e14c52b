kind: sigmoid # P(action 1) = sigmoid(bias - w * observation)
w: 1.0
bias: 1.0
