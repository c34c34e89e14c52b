image:
  _target_: poml.encoders.CNN
  width: 32
text:
  _target_: poml.encoders.Pretrained
  model: sentence-transformers/all-MiniLM-L6-v2 # a name on the hub, or a folder
