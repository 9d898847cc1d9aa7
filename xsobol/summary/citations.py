"""The works that a methods paragraph cites, by how its text names them."""

from typing import NamedTuple


class Work(NamedTuple):
    """A paper, with its title or its place in a journal."""

    authors: str
    year: int
    details: str = ""

    def __str__(self) -> str:
        is_many = self.authors.count(",") > 0
        return f"{self.authors.split(',')[0] + ' et al.' if is_many else self.authors} {self.year}"

    @property
    def reference(self) -> str:
        return f"{self.authors} ({self.year}){', ' * bool(self.details)}{self.details}."


AZZINI = Work(
    "Azzini, Mara and Rosati",
    2021,
    "Comparison of two sets of Monte Carlo estimators of Sobol' indices",
)
BAUDIN = Work(
    "Baudin, Boumhaout, Delage, Iooss and Martinez",
    2016,
    "Numerical stability of Sobol' indices estimation formula",
)
BORGONOVO = Work("Borgonovo", 2007, "Reliability Engineering and System Safety 92, 771-784")
CAMPOLONGO = Work(
    "Campolongo, Saltelli and Cariboni",
    2011,
    "From screening to quantitative sensitivity analysis. A unified approach",
)
DURRANDE = Work("Durrande et al.", 2013, "J. Multivar. Anal. 115, 57-67")
GLEN = Work("Glen and Isaacs", 2012, "Estimating Sobol sensitivity indices using correlations")
GODA = Work("Goda", 2021)
HOMMA = Work("Homma and Saltelli", 1996, "Reliability Engineering and System Safety 52, 1-17")
JANON = Work(
    "Janon, Klein, Lagnoux, Nodet and Prieur",
    2014,
    "Asymptotic normality and efficiency of two Sobol index estimators",
)
KELLEY = Work("Kelley", 1935)
KUCHERENKO = Work("Kucherenko et al.", 2012)
LO_PIANO = Work(
    "Lo Piano, Ferretti, Puy, Albrecht and Saltelli",
    2021,
    "Variance-based sensitivity analysis: the quest for better estimators and designs between "
    "explorativity and economy",
)
MORRIS = Work("Morris", 1991, "Factorial sampling plans for preliminary computational experiments")
OAKLEY = Work("Oakley and O'Hagan", 2004, "J. R. Stat. Soc. B 66, 751-769")
OWEN = Work("Owen", 2014)
PIANOSI = Work("Pianosi and Wagener", 2018, "Environmental Modelling and Software 108, 197-207")
SALTELLI = Work(
    "Saltelli, Annoni, Azzini, Campolongo, Ratto and Tarantola",
    2010,
    "Computer Physics Communications 181, 259-270",
)
TOUATI = Work("Touati", 2016, "Confidence intervals for Sobol' indices")
_WORKS = [each for each in list(globals().values()) if isinstance(each, Work)]

OF_ESTIMATORS = {
    "saltelli": SALTELLI,
    "janon": JANON,
    "azzini": AZZINI,
    **dict.fromkeys(("homma", "homma-uncorrected"), HOMMA),
    **dict.fromkeys(("sobol", "mauntz", "jansen", "martinez"), BAUDIN),
    **dict.fromkeys(("saltenis", "owen", "lamboni"), LO_PIANO),
    **{f"{letter}{digit}": GLEN for letter in "ABCD" for digit in "123"},
}
"""The paper whose formula each estimator follows."""


def references_in(words: str) -> list[str]:
    """Those of the works that a text cites, in the order of the alphabet."""
    return sorted(work.reference for work in _WORKS if str(work) in words)
