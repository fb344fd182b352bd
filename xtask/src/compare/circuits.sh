# Prints, as a JSON array, the packets a second that reach the far end of a veth through nothing,
# through remark with and without pacing, and through an htb with a cake for each circuit. $0 is remark-ctl.
ip netns add isp
ip netns add customers
ip -n isp link add wire up type veth peer wire netns customers
ip -n customers link set wire up
inside() { ip netns exec isp "$@"; }
tell() { inside sh -c "echo '$2' >/proc/net/pktgen/$1"; }
arrived() { ip netns exec customers cat /sys/class/net/wire/statistics/rx_packets; }

tell kpktgend_0 'add_device wire'
for line in 'xmit_mode queue_xmit' 'flag NO_TIMESTAMP' 'count 300000' 'pkt_size 64' \
    'dst_mac 02:00:00:00:00:01' 'dst_min 100.64.0.0' 'dst_max 100.64.3.231'; do
    tell wire "$line"
done
rate() {
    before=$(arrived)
    tell pgctrl start
    microseconds=$(inside sed -n 's/^Result: OK: \([0-9]*\).*/\1/p' /proc/net/pktgen/wire)
    echo $((($(arrived) - before) * 1000000 / microseconds))
}
bare=$(rate)

echo 'Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps' >/run/plans.csv
for n in $(seq 0 999); do echo "$n,100.64.$((n / 256)).$((n % 256)),100,100"; done >>/run/plans.csv
start() {
    inside timeout 600 "$0" attach wire --rate 100gbit --inside destination --subscribers /run/plans.csv "$@" &
    for _ in $(seq 100); do inside "$0" status wire >/dev/null 2>&1 && break || sleep 0.2; done
}
start
inside "$0" status wire --json | grep -q '"paced": *true'
remark=$(rate)
inside "$0" subscribers wire 999 --csv | grep -q ',100000000,[0-9]*,[1-9]'
inside "$0" detach wire
start --pace off
unpaced=$(rate)
inside "$0" detach wire

# The flow filter finds a class in one step, as LibreQoS's own program does.
{
    echo 'qdisc add dev wire root handle 1: htb'
    echo 'class add dev wire parent 1: classid 1:1000 htb rate 100gbit quantum 1514'
    echo 'filter add dev wire parent 1: protocol ip handle 1 flow map key dst and 0x3ff baseclass 1:1'
    for class in $(printf '%x\n' $(seq 1000)); do
        echo "class add dev wire parent 1:1000 classid 1:$class htb rate 100mbit quantum 1514"
        echo "qdisc add dev wire parent 1:$class cake diffserv4"
    done
} | inside tc -batch -
cakes=$(rate)
inside tc -s qdisc show dev wire root | grep -q 'direct_packets_stat [0-9]\{1,2\} '
echo "[$bare, $remark, $unpaced, $cakes]"
