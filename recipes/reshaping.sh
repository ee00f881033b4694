#!/bin/bash
# Try one of the three reshaping recipes on a small model, beside the same shape from scratch.
#   recipes/reshaping.sh SIZE CHANGE DATA OUTPUT
# SIZE is narrow or cpu, the config of the model that is changed. CHANGE is fast-decoder,
# low-latency or low-frame-rate. DATA holds train/ and val/. The scores are written to
# OUTPUT/SIZE/CHANGE/evaluation. PYTHON names the interpreter, which by default is that of the
# checkout's .venv. After an interruption, run the same command again.
set -euo pipefail

if (($# != 4)) || [[ ! $1 =~ ^(narrow|cpu)$ || ! -d $3/val ]] ||
    [[ ! $2 =~ ^(fast-decoder|low-latency|low-frame-rate)$ ]]; then
    echo "usage: $0 narrow|cpu fast-decoder|low-latency|low-frame-rate DATA OUTPUT," \
        "where DATA holds train/ and val/" >&2
    exit 2
fi
python=${PYTHON:-$(dirname "$0")/../.venv/bin/python}
size=$1
change=$2
data=$3
base=$4/$size/base
out=$4/$size/$change

train() { # train FOLDER CONFIG [flags]
    "$python" -m harp_dac.train --args.load "$2" --save_path "$1" --data "$data" --num_workers 0 \
        --resume_if_present "${@:3}"
}

# Both arms get the small config's own learning rate and schedule, in a third of cpu.yml's steps.
# The arm from scratch has the steps that take as long as the fine-tuning does.
steps=500
tuning=()
scratch=()
if [[ $size == cpu ]]; then
    tuning=(--ExponentialLR.gamma 0.9955 --lr_warmup 20)
    scratch=(--GroupQuantizer.seed_step 200 --lr_warmup 0)
fi
case $size/$change in
cpu/fast-decoder) shape=(--decoder_dim 16) ;;
narrow/fast-decoder) shape=(--decoder_dim 128) ;; # A filterbank fits no narrower decoder.
*/low-latency) shape=() ;;
*/low-frame-rate) shape=(--halve_frame_rate --n_codebooks 10) ;;
esac
if [[ $size/$change == narrow/low-frame-rate ]]; then
    # The old inner layers are now outer ones, and are no filterbank, so every layer must train.
    tuning=(--inner_only false --AdamW.lr 0.0003 --num_iters 150)
    # Nor does a filterbank fit five strides at this width. Four strides give the same hop.
    scratch=(--DAC.encoder_rates 2 4 8 16 --DAC.decoder_rates 16 8 4 2 --DAC.latent_dim null
        --DAC.decoder_dim 256 --inner_only --AdamW.lr 0.002 --num_iters 950)
fi

mkdir -p "$out"
if [[ $size == cpu ]]; then
    echo "\$include: [conf/cpu.yml]"
else
    printf '%s\n' "\$include: [conf/harp44k-fast.yml, conf/narrow.yml]" "init_clips: 1400" "num_iters: 2400"
fi >"$out/base.yml"
echo "\$include: [conf/finetune44k-$change.yml, base.yml]" >"$out/recipe.yml"
train "$base" "$out/base.yml"
if ((${#shape[@]})); then
    start=$out/reshaped.pth
    changed=$start
    [[ -e $start ]] || "$python" -m harp_dac.convert reshape "$base" "${shape[@]}" \
        --data "$data" --output "$start"
else
    # The trainer makes a model causal, so one step that changes nothing else gives the untuned one.
    start=$base
    changed=$out/untuned
    train "$changed" "$out/recipe.yml" --init_from "$start" --num_iters 1 --AdamW.lr 0 \
        --freeze quantizer
fi
train "$out/tuned" "$out/recipe.yml" --init_from "$start" --num_iters "$steps" "${tuning[@]}"
train "$out/scratch" "$out/tuned/config.yml" --init_from null --freeze '[]' "${scratch[@]}"

"$python" -m harp_dac.evaluate --reference "$data/val" --output "$out/evaluation" \
    --weights "before=$base" "changed=$changed" "tuned=$out/tuned" "scratch=$out/scratch"
