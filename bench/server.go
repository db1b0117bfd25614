package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"
)

// server is a running side.
type server struct {
	side
	dir, site, admin, redisPort string
	header                      http.Header
	processes                   []*exec.Cmd
}

// start gives a server to stop even if it fails.
func start(ctx context.Context, s settings, side side) (*server, error) {
	srv := &server{side: side, header: http.Header{}}
	ports, err := freePorts(3)
	if err != nil {
		return srv, err
	}
	if srv.dir, err = os.MkdirTemp(s.dir, ""); err != nil {
		return srv, err
	}
	srv.site, srv.admin = "http://127.0.0.1:"+ports[0], "127.0.0.1:"+ports[1]
	store := ""
	if side.redis {
		srv.redisPort, store = ports[2], "store redis redis://127.0.0.1:"+ports[2]+"\nsecret only-for-this-benchmark\n"
		if err := srv.spawn(ctx, "127.0.0.1:"+ports[2], nil, "redis-server", "--bind", "127.0.0.1", "--port", ports[2], "--appendonly", "yes"); err != nil {
			return srv, err
		}
	}
	config, err := srv.caddyfile(s.app, store)
	if err != nil {
		return srv, err
	}
	if err := os.WriteFile(filepath.Join(srv.dir, "Caddyfile"), []byte(config), 0o600); err != nil {
		return srv, err
	}
	env := []string{"XDG_DATA_HOME=" + srv.dir, "XDG_CONFIG_HOME=" + srv.dir}
	if err := srv.spawn(ctx, "127.0.0.1:"+ports[0], env, s.onCore("0", cmp.Or(side.caddy, s.caddy), "run")...); err != nil {
		return srv, err
	}
	return srv, srv.prepare(ctx)
}

func (srv *server) caddyfile(app, options string) (string, error) {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	site := strings.NewReplacer("{$HASH}", string(hash), "{$APP}", app).Replace(srv.side.site)
	if srv.signIn == byOwnLogin {
		options += profile
	}
	return fmt.Sprintf("{\nadmin %s\npersist_config off\ndefault_bind 127.0.0.1\nauthguard {\n%s}\n}\n%s {\n%s\n}\n", srv.admin, options, srv.site, site), err
}

func freePorts(n int) (ports []string, err error) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = l.Close() }() // kept until all are chosen, so that they differ
		ports = append(ports, fmt.Sprint(l.Addr().(*net.TCPAddr).Port))
	}
	return ports, nil
}

// spawn starts a program, with its log in a file, and waits until it listens.
func (srv *server) spawn(ctx context.Context, address string, env []string, command ...string) error {
	log, err := os.CreateTemp(srv.dir, "log-")
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the program has its own copy
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = srv.dir, append(os.Environ(), env...), log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	srv.processes = append(srv.processes, cmd)
	for range 200 {
		if conn, err := net.Dial("tcp", address); err == nil {
			return conn.Close()
		}
		time.Sleep(50 * time.Millisecond)
	}
	output, err := os.ReadFile(log.Name())
	return errors.Join(fmt.Errorf("%s did not start:\n%s", command, output), err)
}

func (srv *server) stop() {
	for _, cmd := range srv.processes {
		_ = cmd.Process.Kill() // it may have ended
		_ = cmd.Wait()
	}
}
