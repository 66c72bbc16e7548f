"""The options of a graph optimizer that say how the ranks average, checked against each other."""

from dataclasses import dataclass

from torch_pdopt._core.overlapped import stability
from torch_pdopt._core.overlapped.coefficients import Coefficients, Form, scaled_for_rounds
from torch_pdopt._core.overlapped.round_plan import RoundPlan, checked_rounds, plan_rounds
from torch_pdopt._core.settings import Settings
from torch_pdopt._transport import Transport
from torch_pdopt.compress import Compressor
from torch_pdopt.topology import Topology


@dataclass
class Scheme:
    """With whom a rank averages, how finely, and in which order with its gradient step."""

    form: Form
    topology: Topology
    one_peer: bool
    compressor: Compressor | None
    overlap: bool
    rounds: int | str | None = None
    """As the user gave it."""
    plan: RoundPlan | None = None

    @property
    def is_reordered(self) -> bool:
        """Whether the order is another than the method's own."""
        return self.overlap != self.form.overlap

    def use_rounds(
        self, rounds: int | str, method: str, has_links: bool, is_weighted: bool
    ) -> None:
        self.rounds = checked_rounds(rounds)
        if self.form.with_rounds is None:
            raise ValueError(
                f"{method} does not support rounds={self.rounds!r}; only the constructors of "
                "SPPDM, CompressedPD, ProxGPDA and ZONEM do"
            )
        stability.refuse_beside_rounds(
            links=has_links,
            edge_weight=is_weighted or bool((self.topology.edge_weights != 1).any()),
            one_peer=self.one_peer,
        )
        stability.require_fine_compressor(self.compressor, "rounds=")
        self.overlap = False
        self.plan = plan_rounds(self.topology, self.rounds)

    def require_choice_of_order(self, method: str) -> None:
        if not self.form.takes_overlap:
            raise ValueError(
                f"{method} does not support overlap={self.overlap}; only the constructors "
                "of SPPDM, ProxGPDA and ZONEM have a choice of order"
            )
        stability.require_fine_compressor(self.compressor, "overlap=False")

    def share_plan(self, transport: Transport) -> None:
        """Each rank's eigenvalues may round in their own way, so all take rank 0's plan."""
        if self.plan is not None:
            own = self.plan if transport.rank == 0 else None
            self.plan = RoundPlan(*transport.gather(own)[0])

    def coefficients(self, settings: Settings, is_shared: bool) -> Coefficients:
        """One group's, for one step. Raises if they are unstable in this order."""
        if self.plan is not None:
            assert self.form.with_rounds is not None
            now = self.form.with_rounds(settings)
            stability.refuse_beside_rounds(mixing=now.mixing != 1)
            return scaled_for_rounds(now, self.plan.gap) if self.topology.world_size > 1 else now
        now = self.form.coefficients(settings)
        if self.is_reordered and is_shared:
            stability.require_stable(now, self.topology, self.one_peer, self.compressor is not None)
        return now

    def describe(self) -> dict[str, str]:
        """What the meaning of a saved state depends on."""
        facts = {
            "topology": repr(self.topology),
            "one_peer": str(self.one_peer),
            "compressor": repr(self.compressor),
        }
        if self.rounds is not None:  # States that were saved without the key must still fit.
            facts["number of rounds"] = str(self.rounds)
        return facts
