_target_: docs.examples.adversarial.Adversarial
steps: 300
lr: 2.0e-2
width: 16
