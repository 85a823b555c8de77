// A ring between the radii 0.4 and 1, in cells of second order.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 1};
Circle(2) = {0, 0, 0, 0.4};
Curve Loop(1) = {1};
Curve Loop(2) = {2};
Plane Surface(1) = {1, 2};
Physical Curve("rim") = {1};
Physical Curve("hole") = {2};
Physical Surface("ring") = {1};
Mesh.MeshSizeMax = 0.13;
Mesh.ElementOrder = 2;
