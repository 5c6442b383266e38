"""The openings from which a model writes its own text, by kind of text.

Left to itself, a model writes little but English prose, and weights that are rounded for that fit
other text badly. A cue only has to set the language and the register.
"""

PROSE = (
    "The town was founded in 1784 on the eastern bank of",
    "She had not meant to open the letter, but",
    "LONDON (Tuesday) - Shares fell sharply after the central bank",
    "Abstract. We measured the expression of three proteins in",
    "1. Definitions. In this Agreement, unless the context requires",
    "Ingredients:\n- 2 cups of",
    "honestly i have no idea why my",
    "Born in 1931, the composer first studied with",
    "The patient, a 58-year-old man, presented with",
    "| Year | Team | Games | Points |\n|",
    "Dear Ms. Okafor,\n\nThank you for",
    "The album was released in March 2009 and reached number",
    "To install the driver, first open",
    "During the second siege, the 4th Division",
    "What does it mean to act freely? Philosophers since",
    "The species is found in the mountain forests of",
)

CODE = (
    "import os\nimport sys\n\n\nclass",
    "#include <stdio.h>\n#include <stdlib.h>\n\nstatic int",
    "'use strict';\n\nconst express = require(",
    "package org.example.storage;\n\nimport java.util.",
    "#!/bin/bash\nset -e\n\nfor",
    "use std::collections::HashMap;\n\npub struct",
    'def parse(self, text, strict=False):\n    """',
    "SELECT c.name, COUNT(*) AS orders\nFROM",
    'package main\n\nimport (\n\t"fmt"\n',
    '{\n  "id": 4172,\n  "name": "',
    "template <typename T>\nclass",
    '<!DOCTYPE html>\n<html lang="en">\n<head>',
    "import numpy as np\nimport pandas as pd\n\n",
    "export interface Props {\n",
    "version: '3'\nservices:\n",
    "using System;\nusing System.Linq;\n\nnamespace",
)

LANGUAGES = (
    "这座城市位于长江下游，历史悠久。近年来，当地政府",
    "La ciudad creció durante el siglo XIX, cuando el ferrocarril",
    "Город расположен на берегу реки и впервые упоминается в",
    "Die Stadt liegt am Rand des Gebirges und wurde im Jahr",
    "Le gouvernement a annoncé mardi que les nouvelles règles",
    "その日の朝、私はいつもより早く家を出て、駅へ",
    "أعلنت الوزارة يوم الثلاثاء أن المشروع الجديد سوف",
    "Os pesquisadores descobriram que a maior parte das espécies",
    "भारत के कई राज्यों में इस साल बारिश सामान्य से",
    "Quando arrivò alla stazione, il treno era già partito e",
    "서울시는 내년부터 대중교통 요금을 단계적으로",
    "Wczoraj wieczorem mieszkańcy miasta zebrali się, żeby",
    "Geçen yıl yapılan araştırmaya göre, öğrencilerin çoğu",
    "Theo các chuyên gia, việc sử dụng điện thoại quá nhiều",
    "Het onderzoek laat zien dat steeds meer mensen",
    "Pemerintah mengumumkan bahwa pembangunan jalan baru akan",
    "Вчора ввечері мешканці міста зібралися, щоб",
    "Η κυβέρνηση ανακοίνωσε χθες ότι τα νέα μέτρα",
    "Wer zum ersten Mal einen Garten anlegt, sollte zunächst",
    "如何提高学习效率？首先，我们需要",
    "Pour préparer cette recette, il faut d'abord",
    "Чтобы приготовить этот суп, нужно сначала",
    "¿Por qué es tan difícil dormir bien? Según los médicos,",
    "Under hösten har allt fler kommuner börjat",
)

MATHEMATICS = (
    "Theorem 2.3. Let $G$ be a finite group and $H \\subset G$",
    "Problem: A train travels 180 km in 2.5 hours. What is its mean speed?\nSolution:",
    "\\begin{equation}\n\\int_0^\\infty",
    "Solve 3x^2 - 14x + 8 = 0.\n\nStep 1:",
    "Proof. Suppose that $\\epsilon > 0$. Since $f$ is continuous,",
    "Let $X_1, \\dots, X_n$ be independent random variables with",
    "To find the eigenvalues of the matrix A = [[2, 1], [4, 5]],",
    "127 + 486 = 613\n92 * 14 = 1288\n",
)

CHAT = (
    "Why do leaves change colour in autumn?",
    "Write a function that merges two sorted lists.",
    "Draft a short email that declines a meeting politely.",
    "A shirt costs $24 after a 20% discount. What did it cost before?",
    "Tell me a story about a lighthouse keeper.",
    "¿Qué me recomiendas visitar en Perú?",
    "List five ways to save energy at home.",
    "I feel nervous about my new job. Any advice?",
    "Translate into French: The library closes at six.",
    "Compare TCP and UDP in a table.",
    "请简单介绍一下太阳系。",
    "Give three cities and their populations as JSON.",
    "Who won the Hundred Years' War, and how?",
    "My program prints 'segmentation fault'. What should I check?",
    "Write a poem about the first snow.",
    "Hi! What can you do?",
)

# Each kind's cues, and its share of the text.
KINDS = {
    "prose": (PROSE, 4 / 16),
    "code": (CODE, 3 / 16),
    "other languages": (LANGUAGES, 5 / 16),
    "mathematics": (MATHEMATICS, 1 / 16),
    "chat": (CHAT, 3 / 16),
}
