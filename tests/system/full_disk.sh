# Runs in the image. The eighth evaluation fills the disk of the side named by $0.
cd /notes
awk '!/^(quorum|grace)/ { sub(/agents = 4/, "agents = 1\ncandidates = { grid = 4 }"); print }' \
    /demo/study.toml > study.toml
cat > objective.sh <<SCRIPT
count=\$((\$(cat count 2> /dev/null) + 1))
echo \$count > count
[ \$count = 8 ] && dd if=/dev/zero of=/$0/filler bs=4k 2> /dev/null
echo \$count >> tried
echo \$count
SCRIPT
start_hub() {
    cokg-server run study.toml --state /hub/state --listen 127.0.0.1:7700 --insecure --no-page \
        --exit-when-done --json --log error 2>&1 &
    hub=$!
}
start_site() {
    cokg-agent run --server 127.0.0.1:7700 --name a --insecure --state /site/state --log error \
        -- sh objective.sh 2>&1 &
    site=$!
}
start_hub >> hub.log
start_site >> site.log
eval wait "\$$0"
status=$?
cat "$0.log"
echo "exit $status"

rm "/$0/filler"
"start_$0" >> "$0.log"
wait
echo ---
awk '/^{/' hub.log
echo ---
cat tried
echo ---
cokg-agent export --state /site/state
