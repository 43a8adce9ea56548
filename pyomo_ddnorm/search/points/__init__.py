"""One search for good points, which every host shares. Nothing here is part of a proof."""
