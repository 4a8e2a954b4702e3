#!/bin/sh
# Takes one turn with aider, and prints only its model's last reply. Arguments are passed on to aider.
#
# Aider prints a banner and reports around each reply, and exits with 0 when its provider refuses.
# So the reply is read from its log, and all that it prints goes to standard error.

scratch=$(mktemp -d) || exit
top=$(git rev-parse --show-toplevel 2> /dev/null || pwd)
trap 'rm -rf "$scratch" "$top"/.aider.tags.cache.v*' EXIT # The cache would be taken for the member's work.
trap 'exit 143' TERM

# Where git has no user, aider would write a made-up one into the repository's settings. It commits nothing.
export GIT_CONFIG_COUNT=2 GIT_CONFIG_KEY_0=user.name GIT_CONFIG_VALUE_0=aider \
    GIT_CONFIG_KEY_1=user.email GIT_CONFIG_VALUE_1=aider@xmlpipeline.invalid

aider --message-file /dev/stdin --yes-always --no-stream --no-pretty \
    --no-auto-commits --no-dirty-commits --no-gitignore --no-detect-urls \
    --no-check-update --no-show-release-notes --no-show-model-warnings --no-analytics \
    --chat-history-file "$scratch/chat" --input-history-file "$scratch/input" \
    --llm-history-file "$scratch/log" "$@" > "$scratch/printed"
status=$?
cat "$scratch/printed" >&2
[ "$status" = 0 ] || exit "$status"

reply=$(awk '
    /^(TO LLM|LLM RESPONSE) / { reply = ""; replying = ($1 == "LLM") }
    replying && sub(/^ASSISTANT ?/, "") { reply = reply $0 "\n" }
    END { printf "%s", reply }
' "$scratch/log") || exit
if [ -z "$reply" ] && grep -q '^litellm\.' "$scratch/printed"; then
    exit 1
fi
printf '%s\n' "$reply"
