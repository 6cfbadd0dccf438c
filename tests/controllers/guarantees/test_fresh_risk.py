import pytest

from controllers import design
from controllers.guarantees.faces import Face
from controllers.guarantees.tracking.corridor import Corridor
from controllers.guarantees.tracking.risks import Tracking
from relations.tracking.tracking_error import TrackingError
from transys import Box, LTISystem


@pytest.mark.parametrize("miss", [1e-12, 1e-9, 1e-8])
def test_a_sure_miss_has_a_fresh_risk_of_one(miss):
    """The noise cancels in z, whose standard deviation is 0 but is bounded by its round-off."""
    plant = LTISystem([[0.5, 0], [0, 0.5]], [1, 0], H=[1, -1], F=[[1], [1]])
    problem = {"inputs": Box(-1, 1), "initial": [0, 0], "K": [0, 0]}
    plan = design(plant, "G[0:2] a", {"a": Box(-1, 1)}, **problem).plan
    run, error = plan.relation.run, TrackingError(plan.relation.concrete, plan.relation.K, None)
    corridor = Corridor.everywhere(3, 2, 1)
    corridor.demand(Face(0, 1, float(plant.output(run.x[run.node(1)])[0]) - miss), [1])
    found = error.deviation(run, plan.faces.directions, 3)
    tracking = Tracking(plan.request, plan.faces, run, error.K, found, steps=3)
    _, fresh = tracking.output_risks(corridor)
    assert fresh[1, 0] == 1
