"""What the heading of a column of quotes says that it holds."""

import re
from typing import NamedTuple

_ROLES = {
    "expiry": "expiry expiration expirydate expirationdate maturity maturitydate exdate expdate "
    "exp expiredate expires expirytime expirationtime expirytimestamp expirationtimestamp expirydt",
    "tenor": "tenor term",
    "years": "years t tau ttm tte timetomaturity timetoexpiry timetoexpiration yearstoexpiry",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity",
    "delivery": "futurescontract contractmonth deliverymonth",
    "delivery_year": "contractyear deliveryyear",
    "today": "date quotedate tradedate asof asofdate valuationdate datadate pricedate timestamp "
    "datetime quotetime quotedatetime snapshot snapshottime actdate traddt",
    "strike": "strike strikes strikeprice strikepx k exerciseprice implstrike strikepr",
    "moneyness": "moneyness mny relativestrike spotmoneyness ks",
    "forward_moneyness": "forwardmoneyness fwdmoneyness kf",
    "log_moneyness": "logmoneyness logstrike",
    "delta": "delta forwarddelta fwddelta",
    "type": "type optiontype cpflag cp pc callput putcall right kind opttype optiontyp",
    "implied_vol": "impliedvol impliedvolatility implvol implvolatility impvol vol volatility iv "
    "ivol ivm sigma blackvol markiv markvol midiv ivmid midvol volmid",
    "bid_vol": "bidiv ivbid bidvol volbid bidvolatility bidimpliedvol bidimpliedvolatility ivb",
    "ask_vol": "askiv ivask askvol volask askvolatility askimpliedvol askimpliedvolatility iva "
    "offervol",
    "price": "price premium mark markprice settle settlement settleprice settlepr "
    "settlementprice optionprice implpremium",
    "mid": "mid midprice midpoint pxmid",
    "last": "last lastprice lastsale pxlast close closeprice ltp",
    "bid": "bid bidprice bestbid bestbidprice pxbid bidpx",
    "ask": "ask askprice bestask bestaskprice pxask askpx offer bestoffer",
    "forward": "forward forwards fwd f forwardprice fwdprice fwdpx future futures futureprice "
    "futuresprice implfwd impliedforward impliedfwd",
    "spot": "spot spotprice spotref underlyingprice underlyinglast underlyingpx indexprice "
    "stockprice",
    "rate": "rate r interestrate riskfreerate riskfree rf",
    "discount": "discount discountfactor df",
    "dividend": "q dividendyield divyield implyld impliedyield",
    "weight": "weight weights",
    "asset": "asset underlying ticker",
    "symbol": "underlyingsymbol underlier symbol root stock name pair security instrument "
    "instrumentname contract contractsymbol contractname optionsymbol secid productsymbol",
    "style": "style exercise exercisestyle exercisetype",
    "special": "ssflag",
    "contract_size": "contractsize",
    # Nothing that a fit needs is in these.
    "": "volume totalvolume totaltradedvolume monetaryvolume openinterest openint oi net change "
    "chg percentchange pctchange pricechange gamma theta vega rho inthemoney itm lasttradedate "
    "lasttrade lastdate lastupdated time open high low size bidsize asksize bestbidamount "
    "bestaskamount ticksize mintradeamount creationtimestamp currency basecurrency "
    "quotecurrency settlementcurrency settlementperiod estimateddeliveryprice underlyingindex "
    "exchange venue source broker trader desk note notes comment comments remarks description id "
    "index unnamed row optionid cfadj amsettlement amsetflag symbolflag expiryindicator "
    "suffix cusip sic indexflag exchanged class issuetype industrygroup issuer divconvention "
    "dispersion avgiv estvol contracts valinlakh",
}
_KNOWN = {word: role for role, words in _ROLES.items() for word in words.split()}
_UNITS = {"usd", "eur", "gbp", "jpy", "btc", "eth", "pct", "percent", "utc", "eod", "yrs"}
_SIDES = {"c": 1, "ce": 1, "call": 1, "calls": 1, "p": -1, "pe": -1, "put": -1, "puts": -1}
_HARMLESS = re.compile(
    r"\b(prior|prev|previous|change|chg|chng|qty|volume|oi|open|high|low|indicator|description)\b"
)
"""A heading with such a word is about another day, about trading, or a comment."""
OTHER_DELTAS = re.compile(
    r"spot.?(\d+ ?)?delta|delta.{0,3}spot|prem\w*\.?.?(adj|incl)|\bpa\b", re.IGNORECASE
)
"""Words for deltas that are not Black's forward deltas."""
_SUSPECT = re.compile(
    "forw|fwd|fut|spot|under|rate|div|yield|carry|repo|borrow|basis|disc|vol(?!ume)|iv$|^iv|strike|"
    "money|delta|shift|displace|prem|price|px|bid|ask|weight|expir|matur|tenor|adj|factor|mult|"
    "scale|unit|atm|skew|fly|rr|bf|pts|points|ref|level"
)
_DELTA = re.compile(r"(?:(\d+)(?:d|delta)?([a-z]+)|([a-z]+?)(\d+)(?:d|delta)?)")
_STRUCTURES = {
    **dict.fromkeys(("c", "call"), "call"),
    **dict.fromkeys(("p", "put"), "put"),
    **dict.fromkeys(("rr", "riskreversal"), "reversal"),
    **dict.fromkeys(("bf", "fly", "butterfly"), "butterfly"),
}


class Heading(NamedTuple):
    """A column's role, and whose it is: 1 for the call, -1 for the put, and 0 for both.

    The role is `""` for a column that does not matter, and None for one that is not understood.
    """

    role: str | None
    side: int = 0


def words(text: str) -> list[str]:
    """Split a heading at punctuation and at changes of case, and leave out its units."""
    found = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
    return [word for word in found if word not in _UNITS] or found


def heading(text: str) -> Heading:
    """Find what a heading means, in any case and spacing, and with any mark of a call or a put."""
    parts = words(re.sub(r"(?<=\D)[.:] ?\d+$|\((years|y)\)", "", text, flags=re.IGNORECASE))
    if not parts or "".join(parts) in _KNOWN:
        return Heading(_KNOWN.get("".join(parts), ""))
    for mark, rest in (parts[0], parts[1:]), (parts[-1], parts[:-1]):
        if mark in _SIDES and (not rest or "".join(rest) in _KNOWN):
            return Heading(_KNOWN["".join(rest)] if rest else "symbol", _SIDES[mark])
    return Heading("" if _HARMLESS.search(" ".join(parts)) else None)


def says_percent(text: str) -> bool:
    """Whether a heading gives percent as its unit."""
    return any(mark in text.casefold() for mark in ("%", "pct", "percent"))


def is_suspect(text: str) -> bool:
    """Whether a heading that is not understood speaks of something that a smile depends on."""
    return bool(_SUSPECT.search("".join(words(text))))


def side_of(text: str) -> int:
    """Read 1 for a call and -1 for a put, or 0 for anything else."""
    return _SIDES.get("".join(words(text)), 0)


def delta_label(text: str) -> tuple[str, float] | None:
    """Read a label like `25D Put`, `RR10` or `ATM` as a structure and its delta, or return None."""
    label = "".join(x for x in words(text.replace("\u0394", "d")) if x not in ("vol", "iv"))
    if label in ("atm", "atmvol", "atmiv", "dns", "atmdns", "50d"):
        return "call", 0.5
    if label in ("atmf", "atmfwd"):
        return "forward", 0.5
    match = _DELTA.fullmatch(label)
    if match and (name := match[2] or match[3]) in _STRUCTURES:
        size = int(match[1] or match[4])
        return (_STRUCTURES[name], size / 100) if 0 < size < 100 else None
    return None
