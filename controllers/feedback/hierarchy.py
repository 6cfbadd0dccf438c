"""The controller under which a large plant follows a small model.

The model has the state xi and the input v. Both are lifted to the plant's, and ::

    u = S xi + R v + s + K (P xi + p - x_hat)

The relation bounds the distance between the two outputs while xi and v keep within its bounds,
which ``nominal_model`` checks of every cell and every move. The round-off is counted here, from
those sizes. The bound ends if an input saturates, and the verdict says so.
"""

from __future__ import annotations

import numpy as np

from controllers.files.c_source import CSource, constants, filled
from controllers.files.portable import Sections, reads
from controllers.files.records import record, restore
from relations import HierarchicalRelation, Verdict
from relations.hierarchy.model_error import Lift, ModelError
from relations.linear.round_off import (
    added_to_certificate,
    counted_in,
    noise_sizes,
    until_saturation,
)
from transys.support.validation import Array, instance

from .model_follower import RefinedFollower, linear_plant_code, nominal_sizes, restored_follower
from .refined_loop import RefinedLoop

_FIELDS = "plant", "model", "K", "L", "states", "inputs", "uncertainty", "noise"


class HierarchicalFeedback(RefinedFollower, serves=HierarchicalRelation):
    """``nominal_state`` is the small model's, and ``plant.initial`` where the plant may start.

    Where y = x there is no observer, and ``estimate`` is only the last step's prediction.
    Inputs saturate at the relation's ``limits``, if it has any.
    """

    relation: HierarchicalRelation
    _c_nominal = "lifted_state(i, state->nominal)", "lifted_input(j, state->nominal, planned)"

    def __init__(self, loop: RefinedLoop) -> None:
        relation, start = (
            instance("relation", loop.relation, HierarchicalRelation),
            loop.model.point,
        )
        plant = relation.plant.replace(initial=relation.plant_start(start))
        super().__init__(loop, plant, relation.error.noise, relation.lift.state(np.asarray(start)))
        self.limits, self._reads_the_state = relation.limits, relation.observer is None

    def _as_it_runs(self, verdict: Verdict) -> Verdict:
        relation, model, plant = self.relation, self.relation.model, self.plant
        xi, v, cell = nominal_sizes(self.nominal, model)
        lift = Lift(*map(abs, relation.lift))
        sizes = lift.state(xi), lift.input(xi, v), noise_sizes(plant, self.noise)
        lifting = lift.state(abs(model.A) @ xi + abs(model.B) @ v + abs(model.offset))
        added = added_to_certificate(
            plant, relation.K, relation.L, relation.Q, sizes, lifting, xi.size + v.size
        )
        verdict = counted_in(verdict, added, relation.epsilon + cell)
        return verdict if self.limits is None else until_saturation(verdict)

    def next_nominal(self, x: Array, planned: Array) -> Array:
        return self.relation.model.step(x, planned)

    def nominal_outputs(self, nominal: Array) -> Array:
        return nominal @ self.relation.model.H.T

    def sections(self) -> Sections:
        relation = self.relation
        saved = {field: record(getattr(relation.error, field)) for field in _FIELDS}
        saved |= {"lift": relation.lift._asdict(), "Q": relation.Q, "weights": relation.weights}
        saved |= {"epsilon": relation.epsilon, "limits": record(relation.limits)}
        return {"hierarchy": saved} | self.shared_sections()

    def c_source(self, name: str) -> CSource:
        model, lift = self.relation.model, self.relation.lift
        code = linear_plant_code(self.plant) + constants(
            MODEL_F=model.A,
            MODEL_G=model.B,
            MODEL_OFFSET=model.offset,
            LIFT_P=lift.P,
            LIFT_STATE=lift.p,
            LIFT_S=lift.S,
            LIFT_R=lift.R,
            LIFT_INPUT=lift.s,
        )
        sizes = {"order": model.state_dimension, "drives": model.input_dimension}
        return self.c_file(name, code + filled(__package__, "hierarchy.c", name, **sizes))

    def __repr__(self) -> str:
        return f"<HierarchicalFeedback for {self.nominal.formula!r}, through {self.relation!r}>"


@reads("controller", "hierarchy", "run")
def _read_hierarchical_feedback(sections: Sections) -> HierarchicalFeedback:
    saved = sections["hierarchy"]
    error = ModelError(lift=Lift(**saved["lift"]), **{f: restore(saved[f]) for f in _FIELDS})
    limits = restore(saved.get("limits"))
    relation = HierarchicalRelation(error, saved["Q"], saved["weights"], saved["epsilon"], limits)
    return restored_follower(sections, relation)
