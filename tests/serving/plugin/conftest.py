"""These tests need vLLM, and so an environment of their own: `make test-vllm`."""

import os

import bench.serving  # noqa: F401 - keeps vLLM from calling anything outside this machine

os.environ |= {"VLLM_CPU_OMP_THREADS_BIND": "nobind", "VLLM_ENABLE_V1_MULTIPROCESSING": "0"}
