"""The core loop: take a block, gather its moments, solve its sites, hand the tensors on."""
