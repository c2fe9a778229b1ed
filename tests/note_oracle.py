"""Notes as their term sheets read, on plain Sobol paths of lognormal assets in NumPy.

Each payoff takes a function from a time to the prices then, `(M, P)`, and a note's arguments. It
returns a list of payment times and amounts.
"""

import functools

import numpy as np
from scipy import special, stats


def autocallable(
    at,
    times,
    initial,
    trigger,
    *,
    coupon=0.0,
    coupon_barrier=None,
    memory=False,
    knock_in=None,
    knock_in_times=None,
    on="worst",
    weights=None,
    payment_times=None,
):
    def level(time):
        performances = at(time) / np.reshape(initial, (-1, 1))
        shares = np.ones(len(performances)) if weights is None else np.array(weights, float)
        if on == "basket":
            return shares @ performances / shares.sum()
        return performances[shares != 0].min(axis=0)

    barrier = trigger if coupon_barrier is None else coupon_barrier
    paid = times if payment_times is None else payment_times
    alive, missed, flows = True, 0.0, []
    for time, when, call, earn, amount in np.broadcast(times, paid, trigger, barrier, coupon):
        now, due = level(time), amount + memory * missed
        flows.append([when, alive * ((now >= earn) * due + (now >= call))])
        alive, missed = alive & (now < call), (now < earn) * due
    lost = False
    if knock_in is not None:
        for time in times[-1:] if knock_in_times is None else knock_in_times:
            lost = lost | (level(time) <= knock_in)
    flows[-1][1] = flows[-1][1] + alive * np.where(lost, np.minimum(now, 1), 1.0)
    return flows


def target_redemption(
    at, periods, strike, target, *, leverage=1.0, last="part", weights=None, payment_times=None
):
    gained, flows = 0.0, []
    for i, times in enumerate(periods):
        result = sum(basket(at(x), weights) for x in times) / len(times)
        result = result - np.broadcast_to(strike, len(periods))[i]
        final = {"full": result, "part": target - gained, "none": 0.0}[last]
        paid = np.where(result < 0, leverage * result, result)
        paid = np.where(gained + result >= target, final, paid)
        flows.append(
            [times[-1] if payment_times is None else payment_times[i], paid * (gained < target)]
        )
        gained = gained + np.maximum(result, 0)
    return flows


def performance_basket(
    at,
    times,
    strike=1.0,
    *,
    initial=None,
    initial_times=None,
    weights=None,
    ranked=False,
    floor=None,
    cap=None,
    kind="call",
    members=None,
    payment_time=None,
):
    def mean(dates):
        return sum(map(at, dates)) / len(dates)

    performances = mean(times) / (
        mean(initial_times) if initial is None else np.reshape(initial, (-1, 1))
    )
    for bound, keep in (floor, np.maximum), (cap, np.minimum):
        performances = (
            performances if bound is None else keep(performances, np.reshape(bound, (-1, 1)))
        )
    if ranked:
        performances = np.sort(
            performances[... if members is None else np.array(members) != 0], axis=0
        )
    return [[payment_time or times[-1], option(basket(performances, weights) - strike, kind)]]


def lookback(at, times, strike, *, on, floating=False, weights=None, kind="call"):
    values = np.array(np.broadcast_arrays(*(basket(at(x), weights) for x in times)))
    extreme = values.max(axis=0) if on == "highest" else values.min(axis=0)
    return [[times[-1], option((values[-1] - extreme if floating else extreme) - strike, kind)]]


def knocked(at, flows, level, kind, *, times, weights, on, rebate=0.0, rebate_at="end"):
    """One payment under a barrier on its worst or best asset."""
    ((end, amount),), hit, rebates = flows, np.False_, []
    for time in times:
        terms = (np.reshape(weights, (-1, 1)) * at(time))[np.array(weights) != 0]
        watched = {"worst": np.min, "best": np.max, "basket": np.sum}[on](terms, axis=0)
        beyond = watched >= level if kind.startswith("up") else watched <= level
        rebates.append([time, rebate * (beyond & ~hit)])
        hit = hit | beyond
    void = ~hit if kind.endswith("in") else hit
    return [[end, amount * ~void], *(rebates if rebate_at == "hit" else [[end, rebate * void]])]


def basket(prices, weights):
    return prices.mean(axis=0) if weights is None else np.array(weights, float) @ prices


def option(excess, kind):
    excess = -excess if kind.endswith("put") else excess
    if kind == "forward":
        return excess
    return 1.0 * (excess > 0) if kind.startswith("digital") else np.maximum(excess, 0)


@functools.cache
def normals(dimensions, points, seed):
    return special.ndtri(stats.qmc.Sobol(dimensions, rng=seed).random(points) + 2.0**-31).T.copy()


class Paths:
    """The prices at some `times`, of which the first have `fixings`, on principal components."""

    def __init__(
        self,
        times,
        spot,
        vol,
        correlation=0.0,
        rate=0.0,
        dividend=0.0,
        *,
        fixings=(),
        points=2**15,
        seed=0,
    ):
        self.times, self.rate = np.unique(np.round(times, 9)), rate
        self.spot, self.vol, self.dividend = np.broadcast_arrays(np.atleast_1d(spot), vol, dividend)
        self.past = np.reshape(fixings, (-1, len(self.spot), 1))
        coming = self.times[len(self.past) :]
        pairs = np.where(np.eye(len(self.spot)), 1.0, correlation)
        sizes, vectors = np.linalg.eigh(np.kron(np.minimum.outer(coming, coming), pairs))
        factor = (vectors * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
        signs = np.random.default_rng([seed, int(1e6 * self.vol[0])]).choice([-1, 1], len(sizes))
        factor *= signs  # Two markets then share their Sobol points, but not the errors of those.
        self.motions = (factor @ normals(len(sizes), points, seed)).reshape(len(coming), -1, points)
        self.growth = functools.cache(self._growth)

    def _growth(self, row, vol_move):
        vol, time = self.vol + vol_move * (np.arange(len(self.vol)) == 0), self.times[row]
        drift = (self.rate - self.dividend - vol**2 / 2) * time
        return np.exp(drift[:, None] + vol[:, None] * self.motions[row - len(self.past)])

    def flows(self, payoff, spot_move=0.0, vol_move=0.0):
        """The cash flows once the first asset's spot and volatility have moved."""
        spot = self.spot + spot_move * (np.arange(len(self.spot)) == 0)

        def at(time):
            row = abs(self.times - time).argmin()
            past = row < len(self.past)
            return self.past[row] if past else spot[:, None] * self.growth(row, vol_move)

        return payoff(at)

    def price(self, payoff, *moves):
        flows = self.flows(payoff, *moves)
        return sum(np.exp(-self.rate * t) * np.mean(x) for t, x in flows if t >= 0)

    def greeks(self, payoff, step):
        """The price, and the first asset's delta, gamma and vega, by fourth-order differences."""
        values = np.array([self.price(payoff, x * step) for x in range(-2, 3)])
        first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
        move = self.vol[0] / 8
        by_vol = [self.price(payoff, 0.0, x * move) if x else 0.0 for x in range(-2, 3)]
        return values[2], first @ values / step, second @ values / step**2, first @ by_vol / move


def mean_and_error(function, scrambles=16):
    """Average a function of the seed of the Sobol points."""
    values = np.array([function(seed) for seed in range(scrambles)])
    return values.mean(axis=0), values.std(axis=0, ddof=1) / scrambles**0.5
