#!/bin/sh
# A word count in shell alone, on served nodes.
#
#   sh examples/mapreduce.sh README.md [FIRST_PORT]
#
# Three mappers each split the words into four partitions, and p1 lies about them. Two reducers
# take two partitions each. All four transfers are in flight at once.
set -eu
export LC_ALL=C  # the mappers must agree to the byte, whatever their locales

text=$1
work=$(mktemp -d)

stop() {
    for file in "$work"/state/*/.service/pid; do
        if [ -f "$file" ] && kill "$(cat "$file")"; then
            while [ -f "$file" ]; do sleep 0.1; done
        fi
    done
    rm -rf "$work"
}
trap stop EXIT
trap 'exit 1' INT TERM

nbart init "$work" --producers 3 --consumers 2 --base-port "${2:-7700}" > /dev/null
for node in p0 p1 p2 c0 c1 observer; do
    nbart serve "$work/cluster.toml" --as $node --detach > /dev/null
done

# A command takes its terms from the file that it is given, so each reducer gets a copy.
for reducer in c0 c1; do
    sed -e "s/^consumers = .*/consumers = [\"$reducer\"]/" \
        -e 's/^faulty_consumers = .*/faulty_consumers = 0/' "$work/cluster.toml" > "$work/$reducer.toml"
done

map() {  # the words that start with one of these letters
    tr -cs 'A-Za-z' '\n' < "$text" | tr 'A-Z' 'a-z' | grep "^[$1]" || true
}

partition() {  # its letters, and its reducer
    cluster=$work/$2.toml
    nbart observe "$cluster" --transfer "words-$1" --grace 2 --detach
    for mapper in p1 p0 p2; do
        { map "$1"; [ $mapper != p1 ] || yes cheat | head -1000; } |
            nbart produce "$cluster" - --as $mapper --transfer "words-$1" --detach
    done
    nbart consume "$cluster" --as "$2" --transfer "words-$1" --output "$work/$1.words"
    sort "$work/$1.words" | uniq -c > "$work/$1.counts"
}

partition a-e c0 > "$work/a-e.said" & jobs=$!
partition f-m c0 > "$work/f-m.said" & jobs="$jobs $!"
partition n-s c1 > "$work/n-s.said" & jobs="$jobs $!"
partition t-z c1 > "$work/t-z.said" & jobs="$jobs $!"
for job in $jobs; do
    wait "$job"
done

echo "The commonest words:"
sort -k1,1nr -k2 "$work"/*.counts | head -5
echo "The verdicts:"
cat "$work"/*.said | grep -v accepted
