"""Published prices and their sources. Each tolerance is how far the figure can be trusted."""

import numpy as np

import jaxasian as ja

# Cufaro Petroni and Sabino's contract by (correlation, strike): price, tolerance, deltas and their
# tolerance. From a dense NumPy pricer on 16 x 8192 Sobol points, at four of its standard errors.
# At correlation 0 and strike 100 the price is high by nearly all of that: see docs/mathematics.md.
PAPER = {
    (0.0, 90): (
        11.575272407,
        1.58e-06,
        [
            0.0972030237,
            0.097217709,
            0.0972361116,
            0.0972574861,
            0.0972810124,
            0.0973059856,
            0.0973317426,
            0.0973577157,
            0.0973835144,
            0.0974087543,
        ],
        8.32e-08,
    ),
    (0.0, 100): (
        3.204196332,
        2.29e-05,
        [
            0.0618353659,
            0.0620497674,
            0.0623333829,
            0.062684979,
            0.0631023473,
            0.0635822473,
            0.064120021,
            0.06470966,
            0.0653437152,
            0.0660144791,
        ],
        1.56e-06,
    ),
    (0.0, 110): (
        0.234550397,
        1.68e-05,
        [
            0.0080329092,
            0.0081083659,
            0.0082118591,
            0.0083471234,
            0.0085180885,
            0.008730725,
            0.0089915732,
            0.0093096699,
            0.0096909592,
            0.0101471824,
        ],
        2.02e-06,
    ),
    (0.4, 90): (
        12.110679243,
        2.04e-06,
        [
            0.0859173533,
            0.0862093605,
            0.0865056676,
            0.0868050597,
            0.0871061796,
            0.0874077675,
            0.087708652,
            0.0880076574,
            0.0883037541,
            0.0885958785,
        ],
        3.19e-07,
    ),
    (0.4, 100): (
        5.200739627,
        3.36e-06,
        [
            0.0548021509,
            0.0553684209,
            0.0559543067,
            0.0565595084,
            0.0571831888,
            0.0578244974,
            0.0584824375,
            0.0591557017,
            0.0598429211,
            0.0605420195,
        ],
        7.66e-07,
    ),
    (0.4, 110): (
        1.619832559,
        8.68e-07,
        [
            0.022846815,
            0.0232869192,
            0.0237497524,
            0.0242368907,
            0.024749674,
            0.0252895113,
            0.0258578145,
            0.0264558912,
            0.0270850154,
            0.0277454804,
        ],
        9.00e-07,
    ),
}


def paper(correlation=0.4, strike=100.0, **options):
    vol = ja.ExponentialDecay(np.linspace(0.1, 0.5, 10), 0.09, 1.5)
    market = ja.BlackScholes(np.full(10, 100.0), vol, correlation, 0.04)
    return ja.AsianBasket(np.arange(1, 251) / 250, strike, **options), market


def published():
    """Yield (name, option, market, price, tolerance)."""
    for family in (_spreads, _baskets, _asians, _asian_baskets):
        for number, (name, *case) in enumerate(family()):
            yield f"{name}-{number}", *case


def _market(spot, vol, correlation, rate, dividend=0.0):
    """In one form for each number of assets, which saves compilations."""
    size = len(spot)
    matrix = np.where(np.eye(size), 1.0, correlation)
    return ja.BlackScholes(spot, np.ones(size) * vol, matrix, rate, np.ones(size) * dividend)


def _spreads():
    # Choi (2018), sets S1 and S2, as in the tests of PyFENG and QuantLib.
    market = _market([100, 96], [0.2, 0.1], 0.5, 0.1, 0.05)
    for kind, strike, *figure in [
        ("call", 0.0, 8.5132252, 1e-07),
        ("call", 0.4, 8.31246073288, 1e-07),
        ("call", 2.0, 7.54232389585, 1e-07),
        ("call", 4.0, 6.65306510747, 1e-07),
        ("put", 0.4, 4.86947800209, 1e-07),
        ("put", 4.0, 6.46749708161, 1e-07),
    ]:
        yield "S1", ja.AsianBasket([1], strike, weights=[1, -1], kind=kind), market, *figure
    option = ja.AsianBasket([1], 100, weights=[1, -1])
    for rho, *figure in [
        (-0.9, 23.1398673778, 1e-07),
        (-0.5, 20.5982705318, 2e-06),
        (-0.1, 17.6770248596, 4e-06),
        (0.3, 14.1425869461, 8e-06),
        (0.7, 9.32094392218, 2e-05),
        (0.9, 5.47927202786, 3e-05),
    ]:
        yield "S2", option, _market([200, 100], [0.15, 0.3], rho, 0.0), *figure
    # QuantLib's own four-asset spread.
    correlation = [
        [1.0, 0.5, 0.35, 0.35],
        [0.5, 1.0, 0.5, 0.6],
        [0.35, 0.5, 1.0, -0.1],
        [0.35, 0.6, -0.1, 1.0],
    ]
    market = _market(
        [80, 120, 100, 100], [0.3, 0.4, 0.2, 0.35], correlation, 0.03, [0.01, 0.03, 0.07, 0.04]
    )
    for strike, *figure in [
        (-10.0, 8.26170609501, 0.0001),
        (15.0, 15.8129311289, 0.0001),
        (45.0, 29.6593048632, 0.0001),
    ]:
        yield (
            "QuantLib",
            ja.AsianBasket([548 / 365], strike, weights=[2, 1, -1, -1.5], kind="put"),
            market,
            *figure,
        )
    # Inputs of Deelstra et al., prices from the tests of AQFED.jl.
    correlation = [[1.0, 0.43, 0.3], [0.43, 1.0, 0.87], [0.3, 0.87, 1.0]]
    market = _market([12, 63, 100], [0.63, 0.34, 0.21], correlation, 0.05)
    for strike, *figure in [
        (2.5, 23.5938308884, 5e-05),
        (25.0, 6.60233438458, 2e-05),
        (47.5, 0.402409071717, 2e-06),
    ]:
        yield "Deelstra7", ja.AsianBasket([1], strike, weights=[-1, -1, 1]), market, *figure


def _baskets():
    # Choi (2018), set B1, after Krekel et al. (2004), as in QuantLib's tests.
    for kind, strike, rho, vol, last_vol, *figure in [
        ("call", 50.0, 0.5, 0.4, 0.4, 54.3101760504, 6e-05),
        ("call", 80.0, 0.5, 0.4, 0.4, 36.3517843456, 0.0001),
        ("call", 100.0, 0.5, 0.4, 0.4, 28.0073695445, 0.0001),
        ("call", 120.0, 0.5, 0.4, 0.4, 21.7625788672, 0.0001),
        ("call", 150.0, 0.5, 0.4, 0.4, 15.1640102889, 0.0001),
        ("call", 100.0, -0.1, 0.4, 0.4, 17.7569163338, 0.0001),
        ("call", 100.0, 0.1, 0.4, 0.4, 21.6920964835, 0.0001),
        ("call", 100.0, 0.3, 0.4, 0.4, 25.0292992371, 0.0001),
        ("call", 100.0, 0.8, 0.4, 0.4, 32.0412264524, 2e-05),
        ("call", 100.0, 0.95, 0.4, 0.4, 33.9186874338, 2e-07),
        ("call", 100.0, 0.5, 0.05, 1.0, 19.4590949762, 9e-06),
        ("call", 100.0, 0.5, 0.4, 1.0, 36.0485406875, 0.0001),
        ("put", 100.0, 0.5, 0.8, 1.0, 56.7772198387, 0.0001),
    ]:
        option = ja.AsianBasket([5], strike, weights=[0.25] * 4, kind=kind)
        yield "B1", option, _market([100] * 4, [vol, vol, vol, last_vol], rho, 0.0), *figure


def _asians():
    # Cerny and Kyriakou (2011), Table 4; the 50-date figure is a public quadrature on their inputs.
    market = ja.BlackScholes(100, 0.17801, rate=0.0367)
    for dates, strike, *figure in [
        (12, 90.0, 11.9049157, 1e-07),
        (12, 100.0, 4.8819616, 1e-07),
        (12, 110.0, 1.363038, 1e-07),
        (50, 100.0, 4.93720281448, 1e-07),
    ]:
        yield "A2", ja.AsianBasket(np.arange(dates + 1) / dates, strike), market, *figure
    # Lord (2006), Table 4, and floating strikes on its inputs, from the tests of AQFED.jl.
    for years, vol, strike, *figure in [
        (5, 0.5, 58.237, 49.3944, 2e-05),
        (5, 0.5, 116.4741, 26.578, 4e-05),
        (5, 0.5, 174.7111, 15.5342, 7e-05),
        (30, 0.25, 118.9819, 30.5153, 2e-05),
        (30, 0.25, 237.9638, 19.1249, 4e-05),
        (30, 0.25, 356.9457, 13.1168, 5e-05),
    ]:
        option = ja.AsianBasket(
            np.arange(1, years + 1), strike, time_weights=np.full(years, 1 / years)
        )
        yield "Lord", option, ja.BlackScholes(100, vol, rate=0.05), *figure
    for multiplier, *figure in [
        (0.58237, 49.9222, 0.0005),
        (1.164741, 18.0721, 0.0003),
        (1.747111, 4.8351, 0.006),
    ]:
        option = ja.AsianBasket.floating_strike([1, 2, 3, 4, 5], multiplier=multiplier)
        yield "floating", option, ja.BlackScholes(100, 0.5, rate=0.05), *figure
    # Clewlow and Strickland, pp. 118-123, as in QuantLib's tests.
    option = ja.AsianBasket(np.arange(1, 11) / 10, 100, average="geometric")
    yield "geometric", option, ja.BlackScholes(100, 0.2, None, 0.06, 0.03), 5.3425606635, 1e-9


def _asian_baskets():
    # Inputs of Beisser and of Deelstra et al., prices from the tests of AQFED.jl.
    market = _market(
        [42.55, 48.21, 34.3, 100.0, 66.19],
        [0.3334, 0.3113, 0.3327, 0.3512, 0.3636],
        [
            [1.0, 0.84, -0.07, 0.45, 0.43],
            [0.84, 1.0, 0.08, 0.62, 0.57],
            [-0.07, 0.08, 1.0, -0.54, -0.59],
            [0.45, 0.62, -0.54, 1.0, 0.86],
            [0.43, 0.57, -0.59, 0.86, 1.0],
        ],
        0.06,
        [0.0259, 0.0263, 0.0332, 0.0069, 0.0124],
    )
    for strike, *figure in [
        (25.0, 26.8071631905, 1e-05),
        (40.0, 17.314506056, 7e-05),
        (50.0, 12.605718148, 0.0001),
        (60.0, 9.1456873707, 0.0002),
        (80.0, 4.90335072711, 0.0003),
    ]:
        option = ja.AsianBasket(
            5 - np.arange(4, -1, -1) / 12, strike, weights=[0.25, 0.2, 0.3, 0.1, 0.15]
        )
        yield "DAX", option, market, *figure
    market = _market([60, 100], [0.25, 0.33], 0.4, 0.05)
    for strike, *figure in [
        (25.0, 20.764592535, 3e-05),
        (30.0, 17.6930594862, 2e-05),
        (35.0, 14.9589042443, 2e-05),
        (40.0, 12.5576577404, 3e-05),
        (45.0, 10.4744625805, 4e-05),
        (50.0, 8.68696339803, 2e-05),
        (55.0, 7.16825604189, 3e-05),
    ]:
        yield "Deelstra8", ja.AsianBasket(_LAST_30_DAYS, strike, weights=[-1, 1]), market, *figure
    yield "Deelstra10", *three_asset_spread()


_LAST_30_DAYS = np.arange(336, 366) / 365


def three_asset_spread():
    """Nearly all of what the control variates miss here sits in rare paths."""
    market = _market(
        [25, 50, 100], [0.25, 0.3, 0.35], [[1.0, 0.7, 0.8], [0.7, 1.0, 0.3], [0.8, 0.3, 1.0]], 0.05
    )
    return ja.AsianBasket(_LAST_30_DAYS, 10, weights=[-1, -1, 1]), market, 20.601019916119036, 5e-5
