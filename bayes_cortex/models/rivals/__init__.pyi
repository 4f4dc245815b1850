from ._counts import Counts as Counts
from ._grether import Grether as Grether
from ._hgf import HGF as HGF
from ._random_walk import RandomWalk as RandomWalk
from ._reduced_bayes import ReducedBayes as ReducedBayes
from ._rescorla_wagner import RescorlaWagner as RescorlaWagner
