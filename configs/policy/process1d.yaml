defaults:
  - sigmoid
  - _self_

bias: ${poml_process_bias:${env.version}} # 1 as run, -1 as printed
