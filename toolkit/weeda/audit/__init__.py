"""The audit of the paper: a verdict on each numbered equation, and on the table of section 5."""

from .interface import verify
from .section5.comparison import SectionFive, section_five
from .section5.printed import PRINTED_TABLE
from .verdicts import Audit, Verdict

__all__ = ["PRINTED_TABLE", "Audit", "SectionFive", "Verdict", "section_five", "verify"]
