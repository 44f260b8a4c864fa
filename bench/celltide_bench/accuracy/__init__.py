"""Accuracy on real sets, by the protocol of docs/accuracy.md."""
