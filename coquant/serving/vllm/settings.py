"""What vLLM's settings mean for a checkpoint of ours."""

from vllm.config import VllmConfig

PACKED_CACHE = "coquant_packed_cache"  # a key of --additional-config


def refuse_unserved(config: VllmConfig) -> None:
    parallel, drafts, offload = (
        config.parallel_config,
        config.speculative_config,
        config.offload_config,
    )
    contexts = parallel.decode_context_parallel_size * parallel.prefill_context_parallel_size
    unserved = {
        "LoRA adapters; drop --enable-lora": config.lora_config is not None,
        "a draft model; use the ngram method, or drop --speculative-config": drafts is not None
        and drafts.method != "ngram",
        "context parallelism; split by tensor or by pipeline": contexts > 1,
        "experts under data parallelism; start separate servers": config.model_config.is_moe
        and parallel.data_parallel_size > 1,
        "offloaded weights; drop --cpu-offload-gb and --offload-group-size": bool(
            offload.uva.cpu_offload_gb or offload.prefetch.offload_group_size
        ),
        "latent attention, which reads float weights; use `coquant serve`": (
            config.model_config.use_mla
        ),
    }
    for what, asked in unserved.items():
        if asked:
            raise ValueError(f"coquant's vLLM plugin does not serve {what}.")


def reason_for_own_cache(config: VllmConfig) -> str | None:
    """Why the settings leave the KV cache to vLLM."""
    wanted = config.additional_config.get(PACKED_CACHE, True)
    if not isinstance(wanted, bool):
        raise ValueError(f"{PACKED_CACHE} must be true or false, not {wanted!r}.")
    reasons = {
        f"{PACKED_CACHE} is false": not wanted,
        "--kv-cache-dtype is set": config.cache_config.cache_dtype != "auto",
        "a connector moves the cache": config.kv_transfer_config is not None,
        "the model has recurrent layers, whose pages set the size": config.model_config.is_hybrid,
    }
    return next((why for why, holds in reasons.items() if holds), None)
