<?php
$config = [
    'db_dsnw' => 'sqlite:///@DIR@/roundcube.db',
    'imap_host' => '127.0.0.1:@PORT2@',
    'username_domain' => 'example.com',
    'des_key' => 'only-for-tests-24-chars!',
    'log_dir' => '@DIR@',
    'temp_dir' => '@DIR@',
    'plugins' => [],
    'enable_spellcheck' => false,
    'login_rate_limit' => 0,
    'session_lifetime' => (int) file_get_contents('@DIR@/session-minutes'),
];
