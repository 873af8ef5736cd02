from benchmarks.attribution.lengths import tokens_needed


def test_a_length_is_enough_only_if_every_longer_one_is_too():
    shares = {25: 0.1, 50: 0.6, 100: 0.4, 150: 0.8, 200: 0.85}
    assert tokens_needed(shares, 0.5) == 150
    assert tokens_needed(shares, 0.9) is None
