"""Images in a chat, for a model that reads them."""

import base64
import io
import warnings
from dataclasses import replace

from PIL import Image, ImageOps
from torch import Tensor
from transformers import AutoProcessor, PreTrainedModel, ProcessorMixin

from coquant.serving.prompts import BREAK, Prompt
from coquant.serving.server.errors import Refusal

MOST_IMAGES = 16
MOST_PIXELS = 2**26  # of one request; a small file can unpack to gigabytes
_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP")


class ImageReader:
    def __init__(self, processor: ProcessorMixin | None = None) -> None:
        self.processor = processor

    @classmethod
    def open(cls, name: str, model: PreTrainedModel, trust_remote_code: bool) -> "ImageReader":
        if "image" not in model.input_modalities:
            return cls()
        try:
            processor = AutoProcessor.from_pretrained(name, trust_remote_code=trust_remote_code)
        except (OSError, ValueError, ImportError) as error:
            reason = str(error).strip().splitlines()[0]
            warnings.warn(
                f"Images will be refused, for want of a processor: {reason}", stacklevel=2
            )
            return cls()
        return cls(processor if isinstance(processor, ProcessorMixin) else None)

    def decode(self, urls: list[str]) -> list[Image.Image]:
        """Only data URLs are taken: the server fetches nothing, and opens no file, for a client."""
        if urls and self.processor is None:
            raise _refusal("this model reads no images")
        if len(urls) > MOST_IMAGES:
            raise _refusal(f"a request can hold at most {MOST_IMAGES} images")
        if not all(url.startswith("data:") for url in urls):
            raise _refusal("an image must come as a data URL, such as data:image/png;base64,...")
        try:
            files = (io.BytesIO(base64.b64decode(url.partition(",")[2])) for url in urls)
            images = [Image.open(file, formats=_FORMATS) for file in files]
            if sum(image.width * image.height for image in images) > MOST_PIXELS:
                raise Image.DecompressionBombError
            return [ImageOps.exif_transpose(image).convert("RGB") for image in images]
        except Image.DecompressionBombError:
            raise _refusal(f"a request's images can have at most {MOST_PIXELS:,} pixels") from None
        except (OSError, ValueError, SyntaxError):
            raise _refusal(f"an image is not base64 of one of {', '.join(_FORMATS)}") from None

    def add(self, images: list[Image.Image], prompt: Prompt) -> tuple[Prompt, dict[str, Tensor]]:
        """The prompt with the images' tokens in it, and the model's other inputs."""
        assert self.processor is not None
        # The processor tokenizes the text whole, so here a break has to be a character.
        text = prompt.text.replace(BREAK, "\N{ZERO WIDTH SPACE}")
        start = self.processor.tokenizer.bos_token
        inputs = self.processor(
            text=[text],
            images=[images],
            add_special_tokens=not (start and text.startswith(start)),
            return_tensors="pt",
        )
        inputs.pop("attention_mask", None)
        tokens = inputs.pop("input_ids")[0].tolist()
        tensors = {name: value for name, value in inputs.items() if isinstance(value, Tensor)}
        return replace(prompt, tokens=tokens), tensors


def _refusal(reason: str) -> Refusal:
    return Refusal(400, f"messages: {reason}.", param="messages")
