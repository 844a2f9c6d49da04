"""Files for serving: ONNX, Prebid floors and rule tables."""
