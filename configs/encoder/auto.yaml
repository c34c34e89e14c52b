# A key is image, text, a role or a column. Its `_target_` builds the module.
image:
  _target_: poml.encoders.CNN
  width: 32
text:
  _target_: poml.encoders.Words
  width: 16
  buckets: 8192
