from psajax.batch.strategy import PSACMAES
from psajax.core.params import Params
