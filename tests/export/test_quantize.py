import numpy as np

from celltide_export.quantize import _shortened


def test_shortened_weights_quantize_to_the_same_integers():
    integers = np.arange(-127, 128, dtype=np.int8)
    scales = np.random.default_rng(0).lognormal(-5, 3, (5000, 1)).astype(np.float32)
    shortened = _shortened(integers * scales)
    assert (np.rint(shortened / scales) == integers).all()
    assert not (shortened.view(np.uint32) & 0xFFFF).any()
