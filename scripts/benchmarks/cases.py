"""What the benchmark trains. Each case is a row of a table."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    """`stimtrain OVERRIDES` on seeds 0 to `seeds` - 1.

    Attributes:
        tables: those that show it, by the names that mark them in the docs.
        shared: the overrides that the page states once, above the table.
    """

    name: str
    tables: tuple[str, ...]
    own: str
    shared: str = ""
    seeds: int = 1

    @property
    def overrides(self) -> list[str]:
        return f"{self.shared} {self.own}".split()


CLASSES, IRIS = "task=classification", "task.dataset=iris"
TWIN = "estimator=twin minutes=240"
MATURE = f"{CLASSES} task.accuracy=0.92 tissue=mature {TWIN}"
MEMORY = "task=memory task.delay=2"
PAIRS = "task=association task.file=examples/two_pairs.csv task.copies=10"
UNKNOWN = f"{PAIRS} tissue=culture estimator=twin learn_rule=true minutes=360"
ARRAY = "electrodes=mea electrodes.count=32 minutes=300"
SITES = "task.file=examples/two_sites.csv task.label=site task.encoding=direct task.test_share=0"

# The most important come first, and are run first.
CASES = (
    Case("digits", ("tasks", "lasting"), "task=digits", seeds=5),
    Case("ring", ("tasks",), "task=ring", seeds=5),
    Case("iris", ("data", "rest"), IRIS, CLASSES, seeds=3),
    Case("mature-iris", ("mature", "comparison"), IRIS, MATURE, seeds=3),
    Case("mature-random", ("mature",), f"{IRIS} controller=random", MATURE),
    Case("mature-pairing", ("comparison",), f"{IRIS} controller=pairing", MATURE, seeds=3),
    Case("memory", ("memory",), "task.items=3 minutes=100", MEMORY, seeds=3),
    Case("memory-6", ("memory",), "task.items=6 minutes=240", MEMORY),
    Case("memory-culture", ("memory",), f"task.items=2 tissue=culture {TWIN}", MEMORY),
    Case("memory-random", ("memory",), "task.items=3 minutes=100 controller=random", MEMORY),
    Case("wine", ("data",), "task.dataset=wine", CLASSES, seeds=3),
    Case("digits-lasting", ("lasting",), "task=digits task.lasts=30", seeds=3),
    Case("mature-excitation", ("mature",), f"{IRIS} electrodes.positive_only=true", MATURE),
    Case("array-sites", ("mature",), f"{SITES} {ARRAY}", MATURE, seeds=3),
    Case("array-iris", ("mature",), f"{IRIS} {ARRAY}", MATURE),
    Case("young-digits", ("young",), f"task=digits tissue=culture {TWIN}", seeds=3),
    Case("unknown-bcm", ("unknown",), "true_rule=bcm", UNKNOWN, seeds=2),
    Case("unknown-oja", ("unknown",), "true_rule=oja", UNKNOWN, seeds=2),
    Case("ring-rates", ("tasks",), "task=ring controller.variables=rates", seeds=3),
    Case("iris-lasting", ("rest",), f"{IRIS} task.lasts=30", CLASSES, seeds=3),
    Case("handwritten-4", ("data",), "task.dataset=digits task.classes=[0,1,2,3]", CLASSES),
    Case("handwritten-10", ("data",), "task.dataset=digits controller.horizon=600", CLASSES),
    Case("pole", ("control",), "task.env=CartPole-v1", "task=control", seeds=3),
    Case("acrobot", ("control",), "task.env=Acrobot-v1", "task=control"),
    Case("sine", ("regression",), "task.file=examples/sine.csv task.label=y", "task=regression", seeds=3),
    Case("diabetes", ("regression",), "task.dataset=diabetes", "task=regression"),
    Case("noise", ("harder",), "noise.recording=0.002", "cycles=800"),
    Case("wrong-rule", ("harder",), "true_rule=anti_hebbian rule=hebbian learn_rule=true", "cycles=800"),
)
