vcl 4.1;

# Lets Purgeline purge this Varnish. It needs xkey, from varnish-modules.
# Include it before your own vcl_recv, and define an ACL named `purgeline`:
#
#     acl purgeline { "127.0.0.1"; }
#     include "purgeline.vcl";
#
# The ACL judges the address that connects. If a proxy on a listed address passes
# visitors' requests on, have that proxy refuse PURGE.

import purge;
import std;
import xkey;

sub vcl_recv {
    if (req.method == "PURGE") {
        unset req.http.Purgeline-Purged;
        if (client.ip !~ purgeline) {
            return (synth(403));
        }
        if (req.http.xkey) {
            set req.http.Purgeline-Purged = xkey.purge(req.http.xkey);
            return (synth(200));
        }
        if (req.http.Purgeline-Ban == "everything" && std.ban("obj.status != 0")) {
            set req.http.Purgeline-Purged = 0;
            return (synth(200));
        }
        if (req.http.Purgeline-Ban) {
            if (std.ban("obj.http.Purgeline-Host == " + req.http.host
                    + " && obj.http.Purgeline-Url ~ " + req.http.Purgeline-Ban)) {
                set req.http.Purgeline-Purged = 0;
                return (synth(200));
            }
            return (synth(400, std.ban_error()));
        }
        # If your vcl_recv rewrites URLs or hosts, do that before this file's part runs.
        return (hash);
    }
}

sub purgeline_purge_url {
    if (req.method == "PURGE") {
        set req.http.Purgeline-Purged = purge.hard();
        return (synth(200));
    }
}

sub vcl_hit {
    call purgeline_purge_url;
}

sub vcl_miss {
    call purgeline_purge_url;
}

sub vcl_pass {
    # Reached for a URL that Varnish has marked as not cacheable, so there is nothing to purge.
    if (req.method == "PURGE") {
        set req.http.Purgeline-Purged = 0;
        return (synth(200));
    }
}

sub vcl_backend_response {
    # Bans on stored headers are cleared in the background; bans on the request pile up.
    set beresp.http.Purgeline-Host = bereq.http.host;
    set beresp.http.Purgeline-Url = bereq.url;
}

sub vcl_deliver {
    unset resp.http.Purgeline-Host;
    unset resp.http.Purgeline-Url;
    # On a Varnish that another Varnish fills from, remove this line: the next one needs the tags.
    unset resp.http.xkey;
}

sub vcl_synth {
    if (req.method == "PURGE" && req.http.Purgeline-Purged) {
        set resp.http.Purgeline-Purged = req.http.Purgeline-Purged;
        return (deliver);
    }
}
