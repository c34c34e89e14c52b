defaults:
  - sigmoid
  - _self_

bias: ${poml_process_bias:${env.version}} # 1 under env.version=as_run, and -1 under as_printed
