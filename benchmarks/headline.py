"""The paper's at-the-money contract to `atol=2e-4`, beside PyFENG's Choi quadrature."""

import peers
from common import KEY, PAPER_PRICES, duration, in_fresh_process, paper, print_table, timed, warm

import jaxasian as ja


def first_call(correlation: float) -> float:
    option, market = paper(correlation)
    return timed(lambda: ja.price(option, market, key=KEY, atol=2e-4))[1]


def measure(correlation: float) -> list[str]:
    case, truth = paper(correlation), PAPER_PRICES[correlation]
    basket = peers.Basket.of(*case)
    theirs, slow = timed(lambda: peers.pyfeng_choi(basket, [3] * 8))
    first, _ = in_fresh_process(first_call, correlation)
    (fast,) = warm(lambda: ja.price(*case, key=KEY, atol=2e-4), repeats=100)
    ours = ja.price(*case, key=KEY, atol=2e-4).value
    return [
        str(correlation),
        f"{duration(slow)}, error {abs(theirs - truth):.0e}",
        f"{duration(fast)}, error {abs(ours - truth):.0e}",
        f"{slow / fast:.0f}",
        f"{duration(first)} ({first / slow:.2f} of PyFENG)",
    ]


if __name__ == "__main__":
    header = ["correlation", "PyFENG", "jaxasian, warm", "times faster", "first call"]
    print_table(header, [measure(correlation) for correlation in (0.4, 0.0)])
