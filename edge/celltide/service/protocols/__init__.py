"""Prediction requests, which bring their own histories: KServe V1 and the Open Inference Protocol (V2)."""
