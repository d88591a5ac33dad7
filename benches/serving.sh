# shellcheck shell=bash disable=SC2154
# The part of scripts/bench that loads the listeners with wrk.

# The median rate of three turns for each URL, taken in rotation.
race() {
  local label=$1 ours=() theirs=() rate
  for _ in 1 2 3; do
    ours+=("$(requests_per_second "$2")")
    theirs+=("$(requests_per_second "$3")")
  done
  for rate in "${ours[*]}" "${theirs[*]}"; do tr ' ' '\n' <<<"$rate" | sort -n | sed -n 2p; done | xargs |
    awk -v label="$label" '{ printf "| %s | %.0f | %.0f | %.2f |\n", label, $1, $2, $1 / $2 }'
}

requests_per_second() {
  wrk -t1 -c64 -d4s -H 'Accept-Encoding: gzip' "$1" | awk '/Non-2xx|Socket errors/ { exit 1 } /Requests.sec/ { print $2 }'
}

proxy() {
  need wrk=wrk varnishd=varnish nginx=nginx-light curl=curl
  local origin front api edge
  origin=$(free_port) front=$(free_port) api=$(free_port) edge=$(free_port)
  mkdir -m 755 "$scratch/site"
  head -c 1500 /dev/urandom | base64 >"$scratch/site/1"
  cat >"$scratch/nginx.conf" <<CONF
daemon off; master_process off; pid $scratch/nginx.pid; events {}
http { access_log off; server { listen 127.0.0.1:$origin; root $scratch/site; } }
CONF
  nginx -e stderr -c "$scratch/nginx.conf" &
  children+=($!)
  seq 5000 | sed 's/.*/{"topic":"db.public.t","value":{"op":"c","before":null,"after":{"id":1&}}}/' >"$scratch/changes"
  cat >"$scratch/proxy.toml" <<TOML
name = "proxy"
source = { type = "file", path = "changes" }
server.listen = "127.0.0.1:$api"
records.item = { table = "t", key = "item:{id}" }
proxy = { listen = "127.0.0.1:$front", origin = "http://127.0.0.1:$origin", routes = [{ path = "/{id}", keys = ["item:{id}"] }] }
TOML
  PURGELINE_LOG=warn "$purgeline" run "$scratch/proxy.toml" &
  children+=($!)
  # Varnish keeps what Purgeline sends, so that both serve the same bytes.
  cat >"$scratch/bench.vcl" <<VCL
vcl 4.1;
backend purgeline { .host = "127.0.0.1"; .port = "$front"; }
sub vcl_backend_response { set beresp.ttl = 1h; return (deliver); }
VCL
  varnishd -F -j none -T none -a "127.0.0.1:$edge" -n "$scratch/varnish" -f "$scratch/bench.vcl" 2>/dev/null &
  children+=($!)
  wait_until curl --fail --noproxy '*' "http://127.0.0.1:$api/readyz"
  wait_until curl --fail --noproxy '*' "http://127.0.0.1:$edge/1"
  printf '\n| Requests a second | Purgeline | Varnish | Ratio |\n| --- | --- | --- | --- |\n'
  race "A cached response of 2 KB" "http://127.0.0.1:$front/1" "http://127.0.0.1:$edge/1"
  race "A sketch of 5,000 keys" "http://127.0.0.1:$api/v1/sketch" "http://127.0.0.1:$edge/v1/sketch"
}
