# The start of the script that runs kernel tests one at a time: all of a VM's, and here those that have
# failed under nextest, whose output is then in the folder $first_tries. xtask appends the function
# `each_test`, with a `run` for each test, and then `run_all`.
passed=0
failed=
again=
log=$(mktemp)
trap 'rm -f "$log"' EXIT

# A test gets another try only if this is how it failed: by a measurement against the clock.
missed='missed against the clock'
tries=3

# run NAME PROGRAM ARGUMENT...
run() {
    name=$1 start=$(date +%s)
    shift
    case "$round $due " in "1 "* | *" $name "*) ;; *) return ;; esac
    if [ "$round" = 1 ] && [ -n "$first_tries" ]; then
        cp "$first_tries/$name" "$log"
    # The limit ends a test that hangs.
    elif timeout 30m "$@" >"$log" 2>&1; then
        if $verbose; then sed 's/^test [^ ]* \.\.\. //' "$log" | grep -v -e '^$' -e '^test result' -e '^running' -e '^ok$'; fi
        echo "ok      $name, $(($(date +%s) - start)) s"
        passed=$((passed + 1))
        return
    fi
    cat "$log"
    if [ "$round" -lt "$tries" ] && failed_by_the_clock_alone; then
        echo "AGAIN   $name, which a stall of the machine can fail"
        again="$again $name"
    else
        echo "FAILED  $name"
        failed="$failed $name"
    fi
}

# Each thread that fails says so.
failed_by_the_clock_alone() {
    [ "$(grep -c "^$missed" "$log")" = 1 ] && [ "$(grep -c ' panicked at ' "$log")" = 1 ]
}

# A noisy spell lasts, so another try waits until the other tests have run.
run_all() {
    round=0
    while [ "$round" = 0 ] || [ -n "$again" ]; do
        round=$((round + 1)) due=$again again=
        each_test
    done
    [ "$passed$failed" = 0 ] || echo "$passed kernel tests passed; failed:${failed:- none}"
    [ -z "$failed" ]
}
