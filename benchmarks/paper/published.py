"""The paper's own figures (Morotti et al., arXiv 2501.09845, tables 1 to 3), each from one test image."""

# Label: RE of the guess, RE of its gradient magnitude, RE of the result, RE of the result from GT-Wl1's.
COULE: dict[str, dict[str, tuple[float | None, ...]]] = {
    "coule-90-0.03": {
        "global TV": (None, None, 0.0936, None),
        "GT-Wℓ1": (0, 0, 0.0249, 0),
        "TV-Wℓ1": (0.1225, 0.5329, 0.0742, 0.0664),
        "FBP-Wℓ1": (0.3993, 2.2622, 0.0914, 0.0847),
        "FBP-Net-Wℓ1": (0.0807, 0.3479, 0.0636, 0.0552),
        "FBP-GNet-Wℓ1": (0.0958, 0.2656, 0.0555, 0.0463),
        "IRℓ1-A": (None, None, 0.0723, None),
        "IRℓ1-B": (None, None, 0.1241, None),
    },
    "coule-90-0.05": {
        "global TV": (None, None, 0.1242, None),
        "GT-Wℓ1": (0, 0, 0.0359, 0),
        "TV-Wℓ1": (0.1773, 0.7777, 0.1398, 0.1320),
        "FBP-Wℓ1": (0.6249, 3.6167, 0.1834, 0.1772),
        "FBP-Net-Wℓ1": (0.1054, 0.4713, 0.1043, 0.0963),
        "FBP-GNet-Wℓ1": (0.1133, 0.3940, 0.1001, 0.0897),
        "IRℓ1-A": (None, None, 0.1139, None),
        "IRℓ1-B": (None, None, 0.1523, None),
    },
    "coule-45-0.01": {
        "global TV": (None, None, 0.0789, None),
        "GT-Wℓ1": (0, 0, 0.0180, 0),
        "TV-Wℓ1": (0.1112, 0.4817, 0.0847, 0.0815),
        "FBP-Wℓ1": (0.3486, 1.5899, 0.1039, 0.1012),
        "FBP-Net-Wℓ1": (0.0904, 0.3430, 0.0762, 0.0727),
        "FBP-GNet-Wℓ1": (0.1309, 0.3497, 0.0665, 0.0626),
        "IRℓ1-A": (None, None, 0.0808, None),
        "IRℓ1-B": (None, None, 0.1106, None),
    },
}

# Label: RE, PSNR and SSIM of the guess, then of the result; for Mayo, then the RE of the guess's gradient magnitude.
SCORES: dict[str, dict[str, tuple[float | None, ...]]] = {
    "synthetic-0.005": {
        "GT-Wℓ1": (None, None, None, 0.0217, 46.99, 0.9979),
        "FBP-Wℓ1": (0.5056, 19.63, 0.1974, 0.0373, 42.27, 0.9953),
        "TV-Wℓ1": (0.2236, 26.72, 0.7335, 0.0621, 37.85, 0.9920),
        "global TV": (None, None, None, 0.1236, 31.87, 0.9805),
    },
    "synthetic-0.02": {
        "GT-Wℓ1": (None, None, None, 0.0398, 41.72, 0.9968),
        "FBP-Wℓ1": (0.9694, 13.97, 0.0524, 0.1025, 33.49, 0.9809),
        "TV-Wℓ1": (0.2435, 25.98, 0.5968, 0.0911, 34.52, 0.9797),
        "global TV": (None, None, None, 0.1249, 31.77, 0.9787),
    },
    "mayo-45-0.005": {
        "global TV": (None, None, None, 0.1196, 30.79, 0.8591, None),
        "FBP-Wℓ1": (0.2879, 23.16, 0.4133, 0.1009, 32.27, 0.8832, 1.1687),
        "FBP-Net-Wℓ1": (0.1038, 32.03, 0.8588, 0.0893, 33.33, 0.9009, 0.4309),
        "FBP-GNet-Wℓ1": (0.5092, 18.21, 0.3843, 0.0834, 33.92, 0.9128, 0.3298),
        "IRℓ1-A": (None, None, None, 0.1293, 30.12, 0.8274, None),
        "IRℓ1-B": (None, None, None, 0.1027, 32.12, 0.8717, None),
    },
}
