vcl 4.1;

# For docker-compose.yml: Varnish in front of an application on port 3000 of the host.
backend application { .host = "host.docker.internal"; .port = "3000"; }
acl purgeline { "172.29.74.10"; }
include "./purgeline.vcl";
