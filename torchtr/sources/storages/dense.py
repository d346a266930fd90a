from torchtr.sources.dense import DenseSource  # noqa  # forwarded
from torchtr.sources.dense import gradients_of  # noqa  # forwarded
from torchtr.sources.maps import crop_maps  # noqa  # forwarded
from torchtr.sources.maps import place_of  # noqa  # forwarded
from torchtr.sources.dense import gather_fibres  # noqa  # forwarded
