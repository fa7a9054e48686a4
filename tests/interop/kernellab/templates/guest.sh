#!/bin/sh
# Process 1 of the guest. It starts the ePDG and the P-CSCF, and halts on a line of input.
set -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
export STRONGSWAN_CONF={{dir}}/etc/strongswan.conf SWANCTL_DIR={{dir}}/swanctl
mount -n -t proc proc /proc
trap 'echo o > /proc/sysrq-trigger; sleep 10' EXIT
read -r uptime _ < /proc/uptime
echo "kernel booted in $uptime s"
mount -n -t sysfs sysfs /sys
mount -n -t hostfs -o {{dir}} hostfs {{dir}}
mount -n -t tmpfs tmpfs /run
cd {{dir}}

# The kernel loads other ciphers by itself, when an SA needs them.
echo {{dir}}/etc/modprobe.sh > /proc/sys/kernel/modprobe
etc/modprobe.sh --all ipv6 veth xfrm_user esp4 esp6 authenc hmac cbc ctr gcm ghash-generic \
    seqiv echainiv drbg jitterentropy_rng
echo 1 > /proc/sys/net/ipv4/ip_forward
echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
echo 0 > /proc/sys/net/ipv6/conf/vec0/accept_dad

# The first SA of each kind costs the kernel a second, which the UE should not have to wait.
key=0x00000000000000000000000000000001
ip -batch - <<END
xfrm state add dst 127.0.0.1 proto esp spi 256 aead rfc4106(gcm(aes)) ${key}00000000 128
xfrm state add dst 127.0.0.1 proto esp spi 257 enc cbc(aes) $key auth hmac(sha1) $key
xfrm state add dst 127.0.0.1 proto esp spi 258 enc cbc(aes) $key auth hmac(sha256) $key
xfrm state add dst 127.0.0.1 proto esp spi 259 enc cipher_null "" auth hmac(sha1) $key
xfrm state flush
END

# The P-CSCF has its own namespace, because Kamailio flushes every SA that it can see.
ip -batch - <<END
netns add pcscf
link set lo up
link set vec0 up
address add {{epdg4}}/24 dev vec0
address add {{epdg6}}/64 dev vec0 nodad
address add {{sgi4}}/28 dev vec0
address add {{sgi6}}/64 dev vec0 nodad
route add default via {{nat4}}
route add default via {{nat6}}
link add gm0 type veth peer eth0 netns pcscf
address add {{gm4}}/29 dev gm0
address add {{gm6}}/64 dev gm0 nodad
link set gm0 up
END
ip netns exec pcscf sh -e <<END
echo 0 > /proc/sys/net/ipv6/conf/eth0/accept_dad
ip -batch - <<LINKS
link set lo up
link set eth0 up
address add {{pcscf4}}/29 dev eth0
address add {{pcscf6}}/64 dev eth0 nodad
route add default via {{gm4}}
route add default via {{gm6}}
LINKS
END

ip netns exec pcscf kamailio -DD -E -m 16 -M 4 -Y /run -f etc/pcscf.cfg > log/pcscf.log 2>&1 &
pcscf=$!
/usr/lib/ipsec/charon > log/charon.log 2>&1 &
charon=$!

# await PID LOG TEXT
await() {
    until grep -qs "$3" "$2"; do
        kill -0 "$1" 2> /dev/null || { tail -n 20 "$2"; exit 1; }
        sleep 0.2
    done
}
await $charon log/charon.log "worker threads"
swanctl --load-all --noprompt > log/swanctl.log 2>&1 || { cat log/swanctl.log; exit 1; }
await $pcscf log/pcscf.log "P-CSCF is ready"
echo "guest is ready"

read -r _ || true
{
    cat /proc/net/xfrm_stat /proc/$pcscf/net/xfrm_stat
    ip -netns pcscf -stats xfrm state
} > log/xfrm.log
sync
echo "guest is done"
