package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/rueidis"
)

// checkServer refuses a server that is too old or is sharded in secret, and warns once of one that may lose data.
func (m *monitor) checkServer() error {
	if m.warned {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	nodes, err := m.link.primaries(ctx)
	if err != nil {
		return err
	}
	all := map[string]bool{}
	for _, node := range nodes {
		// Either command may be forbidden, which leaves its facts out.
		info, err := node.Do(ctx, node.B().Info().Build()).ToString()
		if _, refused := rueidis.IsRedisErr(err); err != nil && !refused {
			return err
		}
		facts, _ := node.Do(ctx, node.B().ConfigGet().Parameter("save").Build()).AsStrMap()
		warnings, err := judgeServer(info, facts)
		if err != nil {
			return err
		}
		for _, warning := range warnings {
			all[warning] = true
		}
	}
	if err := m.link.checkOneShard(ctx); err != nil {
		return err
	}
	m.warned = true
	for _, warning := range slices.Sorted(maps.Keys(all)) {
		m.warn(warning)
	}
	return nil
}

// checkOneShard refuses a server that spreads keys over shards without saying that it is a Cluster.
// Outside a Cluster, one script takes keys of several slots.
func (l *link) checkOneShard(ctx context.Context) error {
	if l.names.cluster {
		return nil
	}
	keys := []string{l.names.pulse(""), l.names.pulse("a"), l.names.pulse("b"), l.names.pulse("c")}
	err := l.Do(ctx, l.B().Eval().Script("return 1").Numkeys(int64(len(keys))).Key(keys...).Build()).Error()
	if reply, ok := rueidis.IsRedisErr(err); ok && strings.Contains(reply.Error(), "CROSSSLOT") {
		return unusable{errors.New("it spreads keys over shards behind one address (CROSSSLOT); " +
			"use a database with one shard, or let it present itself as a Redis Cluster")}
	}
	return err
}

func judgeServer(info string, config map[string]string) (warnings []string, err error) {
	facts := map[string]string{}
	for line := range strings.Lines(info) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		facts[name] = value
	}
	version, told := facts["redis_version"]
	if !told {
		return []string{"Redis does not allow INFO, so its settings were not checked; it needs maxmemory-policy noeviction and appendonly yes"}, nil
	}
	if facts["redis_mode"] == "sentinel" || facts["server_mode"] == "sentinel" {
		return nil, unusable{errors.New("it is a sentinel; add ?master_set=<name> to the URL")}
	}
	major, _, _ := strings.Cut(version, ".")
	if n, err := strconv.Atoi(major); err == nil && n < 7 {
		return nil, unusable{fmt.Errorf("it is version %s, and authguard needs Redis 7 or later", version)}
	}
	if policy := facts["maxmemory_policy"]; policy != "noeviction" && policy != "" {
		warnings = append(warnings, "Redis may evict keys (maxmemory-policy "+policy+"), which can lift locks and drop enrolments; set maxmemory-policy noeviction")
	}
	switch save, told := config["save"]; {
	case facts["aof_enabled"] != "0":
	case save != "":
		warnings = append(warnings, "Redis keeps only snapshots, so its crash undoes the latest enrolments, suspensions and locks; set appendonly yes")
	case told:
		warnings = append(warnings, "Redis keeps nothing on disk, so its restart loses every enrolment; set appendonly yes")
	default:
		warnings = append(warnings, "Redis has no append-only file and may keep nothing on disk, so its restart could lose every enrolment; set appendonly yes")
	}
	return warnings, nil
}
