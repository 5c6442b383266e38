"""Models behind servers: speed under load, quality in vLLM, and the cost of splitting."""

import os

# vLLM must call nothing outside this machine.
os.environ |= {
    "VLLM_NO_USAGE_STATS": "1",
    "DO_NOT_TRACK": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
}
