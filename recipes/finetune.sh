#!/bin/bash
# Fine-tune a DAC with HARP, and then compare the result with the original model.
#   recipes/finetune.sh WEIGHTS DATA OUTPUT [trainer flags]
# WEIGHTS is 44khz, 24khz, 16khz, a weights.pth or a run folder. DATA holds train/ and val/.
# OUTPUT gets the run, and the comparison in OUTPUT/evaluation. PYTHON names the interpreter, which
# by default is that of the checkout's .venv. If the training stops early, the script exits with
# status 75 and scores nothing. Run the same command again to continue.
set -euo pipefail

if (($# < 3)) || [[ ! -d $2/val ]]; then
    echo "usage: $0 WEIGHTS DATA OUTPUT [trainer flags], where DATA holds train/ and val/" >&2
    exit 2
fi
python=${PYTHON:-$(dirname "$0")/../.venv/bin/python}
weights=$1
data=$2
output=$3
shift 3

"$python" -m harp_dac.train --args.load conf/finetune44k.yml --init_from "$weights" \
    --data "$data" --save_path "$output" --resume_if_present "$@"

"$python" -m harp_dac.evaluate --reference "$data/val" --output "$output/evaluation" \
    --weights "before=$weights" "after=$output"
