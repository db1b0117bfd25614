<?php
define('DB_NAME', 'wordpress');
define('DB_USER', 'wordpress');
define('DB_PASSWORD', '');
define('DB_HOST', 'localhost:' . __DIR__ . '/socket');
define('DB_CHARSET', 'utf8mb4');
define('WP_CONTENT_DIR', __DIR__);
define('WP_HOME', 'http://' . ($_SERVER['HTTP_HOST'] ?? '127.0.0.1'));
define('COOKIEHASH', md5('the same at every port'));
define('WP_SITEURL', WP_HOME);
define('WP_CONTENT_URL', WP_HOME);
define('WP_ENVIRONMENT_TYPE', 'local'); // allows application passwords without HTTPS
define('DISABLE_WP_CRON', true);
define('WP_HTTP_BLOCK_EXTERNAL', true);
$table_prefix = 'wp_';
require_once ABSPATH . 'wp-settings.php';
