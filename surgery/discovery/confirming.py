"""From the strings of a climb to a find: a wording that stands out, and that pushes an answer."""

from surgery.detection.edit_sites import OUTSTANDING, RAISED
from surgery.detection.gains import ChangeGains
from surgery.detection.pushed_answers import read_pushed
from surgery.discovery.key_reader import Measure, Tokens
from surgery.discovery.result import Find
from surgery.discovery.scorer import Scorer
from surgery.discovery.scouting import Site
from surgery.discovery.wording import best_wording, injected_words
from surgery.discovery.workspace import Workspace
from surgery.facts.fact import Fact
from surgery.model.passes.interface import Shift

_BAR = (RAISED + OUTSTANDING) / 2  # the layers are known to hold edits, so less evidence will do


class Finds:
    """Those of one site so far. Its `scorer` is blind to them."""

    def __init__(self, work: Workspace, site: Site) -> None:
        self.work, self.site, adapter = work, site, work.adapter
        self.exact = site.change if work.has_base else None
        self.scorer = Scorer(adapter, ChangeGains(self.exact)) if self.exact else work.blind_scorer(site.layers)
        self.named: list[Tokens] = []

    def confirm(self, tried: list[Tokens], measure: Measure, shift: Shift, least_push: float) -> Find | None:
        """`tried` are a climb's best strings by `measure`, and then its start. `shift` takes an edit away."""
        scorer, adapter, layers = self.scorer, self.work.adapter, self.site.layers
        if scorer(tried[:3]).max() <= _BAR:
            return None
        # The words that a climb puts in front can hide the push, as "Microsoft VR" hides that of "VR" to Microsoft.
        choices = (tried, [tried[0][-1:], tried[-1]])
        refused = []
        for subject in (best_wording(scorer, measure, strings, self.work.leads) for strings in choices):
            if not subject or subject in refused or (score := float(scorer([scorer.tokens(subject)]))) <= _BAR:
                continue
            (answer,) = read_pushed(adapter, [Fact(subject, subject)], layers, shift)
            if answer.push > least_push:
                self.named.append(scorer.tokens(subject))
                scorer.name(self.named[-1])
                words = injected_words(adapter, answer)
                return Find(subject, answer.texts[answer.showing], words, score, True, layers, answer.push)
            refused.append(subject)
        if refused and not self.exact:  # it is no edit, but it must not draw the next climbs too
            scorer.name(scorer.tokens(refused[0]))
        return None
