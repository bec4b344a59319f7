"""A model is a list of terms, in the order in which they act. Its first source is the paper's loop."""

from meginv.model.terms.aperiodic import Aperiodic
from meginv.model.terms.background import (
    Blinks,
    EyesAndDrift,
    Muscle,
    PinkExponent,
    PinkNoise,
    SensorNoise,
    SlowMuscle,
)
from meginv.model.terms.common_drive import CommonDrive
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.head import HeadMovement, Mixing, Size, UnevenParts
from meginv.model.terms.network import Network
from meginv.model.terms.parts import IncoherentParts
from meginv.model.terms.rhythms import Alpha, Beta, OnlyRhythm, Theta
from meginv.model.terms.roll_off import RollOff
from meginv.model.terms.term import Term

SEVERAL_RHYTHMS: list[type[Term]] = [
    *(Alpha, Beta, Theta, Aperiodic),
    *(Conduction, HeadMovement, UnevenParts, Network, IncoherentParts, Size, Mixing),
    *(SensorNoise, EyesAndDrift, Blinks, PinkNoise, Muscle, SlowMuscle, RollOff),
]
# What the paper assumes of a region: one rhythm, and coherent parts. `IncoherentParts` tests the latter.
ONE_RHYTHM: list[type[Term]] = [
    *(OnlyRhythm, CommonDrive),
    *(Conduction, HeadMovement, UnevenParts, Network, IncoherentParts, Size, Mixing),
    *(SensorNoise, EyesAndDrift, PinkExponent, PinkNoise, RollOff),
]
