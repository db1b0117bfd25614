package redistest

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/caddyauthguard/caddy-authguard/internal/testproc"
)

const (
	slots = 16384
	nodes = 3
)

// Cluster is three primaries with a third of the slots each.
type Cluster struct {
	Nodes []*Server
}

// StartCluster returns once every node serves its slots.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	c := new(Cluster)
	for i := range nodes {
		node, bus := startNode(t)
		node.Do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		node.Do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(firstSlot(i)), strconv.Itoa(firstSlot(i+1)-1))
		for _, other := range c.Nodes {
			other.Do("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(node.port), bus)
		}
		c.Nodes = append(c.Nodes, node)
	}
	c.Wait()
	return c
}

func startNode(t testing.TB) (node *Server, bus string) {
	t.Helper()
	node, bus = prepare(t, nil), strconv.Itoa(testproc.Port(t))
	node.args = func() []string {
		return node.options([]string{"--cluster-enabled", "yes", "--cluster-port", bus, "--repl-diskless-sync-delay", "0"})
	}
	node.launchAnywhere()
	return node, bus
}

// Failover gives a node a replica, kills the node once that has caught up, and puts the replica in its place.
func (c *Cluster) Failover(node *Server) {
	node.t.Helper()
	replica, bus := startNode(node.t)
	for _, other := range c.Nodes {
		other.Do("CLUSTER", "MEET", "127.0.0.1", strconv.Itoa(replica.port), bus)
	}
	replica.awaitSlots()
	replica.Do("CLUSTER", "REPLICATE", node.Do("CLUSTER", "MYID"))
	replica.await("catch up", func() bool { return strings.Contains(replica.Do("INFO", "replication"), "master_link_status:up") })
	node.Kill()
	replica.Do("CLUSTER", "FAILOVER", "TAKEOVER")
	c.Nodes[slices.Index(c.Nodes, node)] = replica
}

func firstSlot(node int) int { return (node*slots + nodes - 1) / nodes }

// Wait returns once every node serves its slots, as after a restart of one.
func (c *Cluster) Wait() {
	for _, node := range c.Nodes {
		node.t.Helper()
		node.awaitSlots()
	}
}

func (s *Server) awaitSlots() {
	s.t.Helper()
	s.await("join the cluster", func() bool { return strings.Contains(s.Do("CLUSTER", "INFO"), "cluster_state:ok") })
}

// URL names every node.
func (c *Cluster) URL() string {
	return c.Nodes[0].URL() + "?addr=" + c.Nodes[1].Addr() + "&addr=" + c.Nodes[2].Addr()
}

// NodeOf gives the node that holds a key. A realm's keys are with "{realm}".
func (c *Cluster) NodeOf(key string) *Server {
	first := c.Nodes[0]
	first.t.Helper()
	slot, err := strconv.Atoi(first.Do("CLUSTER", "KEYSLOT", key))
	if err != nil {
		first.t.Fatal(err)
	}
	return c.Nodes[slot*nodes/slots]
}
