<?php
// Takes a password and user names. Prints the first user's application password.
define('WP_INSTALLING', true);
require __DIR__ . '/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

$first = wp_install('Test', $argv[2], "$argv[2]@example.com", false, '', $argv[1])['user_id'];
foreach (array_slice($argv, 3) as $name) {
    wp_insert_user(['user_login' => $name, 'user_pass' => $argv[1], 'user_email' => "$name@example.com", 'role' => 'editor']);
}
wp_insert_post(['post_title' => 'Long', 'post_content' => str_repeat('word ', 8000), 'post_status' => 'publish', 'import_id' => 100]);
echo WP_Application_Passwords::create_new_application_password($first, ['name' => 'test'])[0];
