"""The default token estimate against two real tokenizers. It needs `pip install tiktoken`.

python -m benchmarks.estimates
"""

import base64
import json
import random

from celeriac import EstimatingCounter, count_approx_tokens


def samples():
    pick = random.Random(7)
    number = pick.randrange
    rows = [{"id": number(10**6), "sku": f"K{number(9999)}", "price": number(9999) / 100} for _ in range(40)]
    log = "Mar {} 10:{}:{} web-1 sshd[{}]: Failed password for root from 192.0.2.{} port {}"
    return {
        "prose": "We walked along the river in the evening, and talked about what to do next year. " * 9,
        "JSON": json.dumps(rows),
        "logs": "\n".join(
            log.format(*(number(10, top) for top in (29, 60, 60, 9999, 255, 65535))) for _ in rows
        ),
        "numbers": " ".join(f"{pick.gauss(0, 500):.3f}" for _ in range(200)),
        "hex": pick.randbytes(1000).hex(),
        "base64": base64.b64encode(pick.randbytes(1500)).decode(),
        "Russian": "Вечером мы гуляли вдоль реки и говорили про планы на будущий год. " * 9,
        "Greek": "Το βράδυ περπατήσαμε δίπλα στο ποτάμι και μιλήσαμε για τον επόμενο χρόνο. " * 9,
        "Arabic": "مشينا في المساء على طول النهر وتحدثنا عن خطط العام المقبل. " * 9,
        "Hindi": "शाम को हम नदी के किनारे टहले और अगले साल के बारे में बात की। " * 9,
        "Chinese": "傍晚我们沿着河边散步。我们聊了明年的计划。" * 9,
    }


def main():
    import tiktoken

    tokenizers = [tiktoken.get_encoding(name) for name in ("o200k_base", "cl100k_base")]
    print("| Text | o200k_base | cl100k_base | Estimate | Four characters a token |\n|---|---|---|---|---|")
    for kind, text in samples().items():
        counts = [len(tokenizer.encode(text)) for tokenizer in tokenizers]
        counts += [EstimatingCounter().count_string(text), count_approx_tokens(text)]
        print(f"| {kind} | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
